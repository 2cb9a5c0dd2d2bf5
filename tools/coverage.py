"""How often `Fit.tau_interval` covers the τ of all runs together: python -m tools.coverage."""

import argparse

import numpy as np
import xarray as xr

import bml

SIZES, DENSITIES, RUNS = (256, 512, 1024), (0.05, 0.1, 0.15, 0.2, 0.25), 100
FIRST_SEED = 100


def pooled(points: list[xr.Dataset]) -> xr.Dataset:
    by_instance = [point[["outcome", "settled_at", "d_perp"]] for point in points]
    mean = sum((point["D_perp"] for point in points[1:]), points[0]["D_perp"]) / len(points)
    return xr.concat(by_instance, "instance").assign(D_perp=mean)


def row(size: int, density: float, ensembles: int) -> str:
    points = [
        bml.sweep(size, density, RUNS, every="log", seed=FIRST_SEED + k).point(size, density)
        for k in range(ensembles)
    ]
    whole = bml.fit_relaxation(pooled(points))
    assert isinstance(whole, bml.Fit), whole
    # An ensemble without a fit counts as a miss.
    fits = [fit for fit in map(bml.fit_relaxation, points) if isinstance(fit, bml.Fit)]
    tau, error, low, high = np.transpose([(f.tau, f.tau_error, *f.tau_interval) for f in fits])
    by_errors = np.count_nonzero(abs(tau - whole.tau) < 2 * error) / ensembles
    by_interval = np.count_nonzero((low < whole.tau) & (whole.tau < high)) / ensembles
    width = np.median(high - low) / (2 * 1.96 * tau.std(ddof=1))
    return (
        f"| {size} | {density} | {whole.tau:.2f} | {by_errors:.0%} | {by_interval:.0%} "
        f"| {width:.2f} |"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m tools.coverage", description=__doc__)
    parser.add_argument("--ensembles", type=int, default=60, metavar="N", help="at each point")
    count = parser.parse_args().ensembles
    print(
        "| L | p | τ | two errors cover | the interval covers | width |", "|---" * 6 + "|", sep="\n"
    )
    for side in SIZES:
        for p in DENSITIES:
            print(row(side, p, count), flush=True)
