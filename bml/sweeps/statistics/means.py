"""Converts exact sums into ensemble means and their standard errors."""

import numpy as np

from bml._util.arrays import Floats
from bml.model.observables import normalise_parallel, normalise_perp, outflow
from bml.sweeps.parameters import Point
from bml.sweeps.statistics import sums
from bml.sweeps.statistics.sums import Sums

_SAMPLES_AT_ONCE = 2**14


def ensemble_means(point: Point, totals: Sums, instances: int) -> dict[str, Floats]:
    """Return each ensemble mean against time, and its standard error as `<name>_sem`."""
    pieces = [
        _means(point, totals[first : first + _SAMPLES_AT_ONCE], instances)
        for first in range(0, len(totals), _SAMPLES_AT_ONCE)
    ]
    rows = sums.rows_for(point.samples, len(totals))
    means = {name: np.concatenate([piece[name] for piece in pieces])[rows] for name in pieces[0]}
    means["velocity"][0] = means["velocity_sem"][0] = np.nan
    if point.model.rule and not point.model.rule.keeps_cars:
        means["velocity"][:] = means["velocity_sem"][:] = np.nan
    for name in means:  # Normalising an empty lattice makes 0 of an error that is not known.
        if name.endswith("_sem") and instances < 2:
            means[name][:] = np.nan
    if point.model.is_open:
        steps = np.diff(point.schedule.times(0, point.samples), prepend=0)
        for name in "outflow", "outflow_sem":
            means[name] = outflow(means[name], point.model, steps)
    return means


def _means(point: Point, totals: Sums, n: int) -> dict[str, Floats]:
    """Return the means and errors over `n` runs. "outflow" is still a raw count of exits."""
    exact = {moment: sums.integers(totals, moment) for moment in range(totals.shape[1])}
    lost_delays = lost_squares = np.zeros(len(totals), bool)
    if totals.shape[1] >= sums.MOMENTS_WITH_TURNING:
        lost_delays, lost_squares = totals[:, [sums.LOST_DELAYS, sums.LOST_SQUARES], 0].T != 0
        exact[sums.DELAY_SQUARED] += exact[sums.DELAY_CROSS] << sums.SPLIT_BITS + 1
        exact[sums.DELAY_SQUARED] += exact[sums.DELAY_UPPER_SQUARED] << 2 * sums.SPLIT_BITS

    def covariance_of_means(one: int, other: int, product: int) -> Floats:
        # The subtraction cancels most digits, so it is done before anything is rounded.
        spread = (n * exact[product] - exact[one] * exact[other]).astype(float)
        return np.asarray(spread / float(n * n * (n - 1)) if n > 1 else spread * np.nan)

    at_the_edges = {}
    if point.model.is_open:
        for name, moment, squared, unit in (
            ("car_density", sums.CARS, sums.CARS_SQUARED, point.model.cells),
            ("outflow", sums.EXITS, sums.EXITS_SQUARED, 1),
        ):
            at_the_edges[name] = exact[moment].astype(float) / n / unit
            at_the_edges[f"{name}_sem"] = (
                np.sqrt(covariance_of_means(moment, moment, squared)) / unit
            )
    density = at_the_edges.get("car_density", point.density)

    def parallel(values: Floats) -> Floats:
        return normalise_parallel(values, point.model, density)

    def perp(values: Floats) -> Floats:
        return normalise_perp(values, point.model, density)

    D_parallel = parallel(exact[sums.PARALLEL].astype(float) / n)
    D_perp = perp(exact[sums.PERP].astype(float) / n)
    parallel_sem = parallel(
        np.sqrt(covariance_of_means(sums.PARALLEL, sums.PARALLEL, sums.PARALLEL_SQUARED))
    )
    perp_sem = perp(np.sqrt(covariance_of_means(sums.PERP, sums.PERP, sums.PERP_SQUARED)))
    covariance = parallel(perp(covariance_of_means(sums.PARALLEL, sums.PERP, sums.PRODUCT)))
    delay = np.where(lost_delays, np.nan, exact[sums.DELAY].astype(float))
    delay_variance = covariance_of_means(sums.DELAY, sums.DELAY, sums.DELAY_SQUARED)
    return {
        "D_parallel": D_parallel,
        "D_parallel_sem": parallel_sem,
        "D_perp": D_perp,
        "D_perp_sem": perp_sem,
        "D": D_parallel + D_perp,
        "D_sem": np.sqrt(np.maximum(0, parallel_sem**2 + perp_sem**2 + 2 * covariance)),
        "velocity": 1 - delay / n / sums.DELAY_UNIT,
        "velocity_sem": np.sqrt(np.where(lost_squares, np.nan, delay_variance)) / sums.DELAY_UNIT,
        **at_the_edges,
    }
