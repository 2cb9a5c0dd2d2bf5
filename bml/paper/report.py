"""Writes the figures and the comparison table from a finished sweep."""

from pathlib import Path

import pandas as pd

from bml.analysis import fit_relaxation
from bml.backend.registry import SPEC
from bml.figures.curves import Curves
from bml.figures.ensembles import save_png_and_pdf
from bml.model.random_start import random_lattice
from bml.paper import figures, published
from bml.paper.comparison import CRITERION, compare
from bml.paper.scales import Scale
from bml.runs.run import Run
from bml.runs.simulation import simulate
from bml.sweeps.display import duration, with_interval
from bml.sweeps.result import Sweep


def write_report(out: Path, result: Sweep, scale: Scale) -> pd.DataFrame:
    """Write the figures and the comparison into the empty folder `out`, and return that table."""
    points, fixed, free = [], {}, {}
    for size in scale.relaxation_runs:
        for density in published.TAU_DENSITIES:
            point = result.point(size, density)
            fixed[size, density] = fit_relaxation(point)
            if (size, density) in published.TAU:
                free[size, density] = fit_relaxation(point, gamma=None)
            points.append(Curves.of(point, fixed[size, density]))
    comparison = compare(result.summary[result.summary["instances"] > 0], fixed, free)

    save_png_and_pdf(figures.free_flow_figure(_first_free_flow(result)), out / "figure1")
    save_png_and_pdf(figures.parallel_figure(points), out / "figure2")
    save_png_and_pdf(figures.perp_figure(points), out / "figure3")
    save_png_and_pdf(figures.tau_figure(points), out / "figure4")
    comparison.to_csv(out / "comparison.csv", index=False)
    text = f"{_markdown(readable(comparison))}\n\n{CRITERION}\n\n{effort(result)}\n"
    (out / "comparison.md").write_text(text, encoding="utf-8")
    return comparison


def readable(comparison: pd.DataFrame) -> pd.DataFrame:
    ours = list(map(with_interval, comparison["ours"], comparison["low"], comparison["high"]))
    margin = comparison["margin"].map("{:.2g}".format).replace("nan", "-")
    columns = ["quantity", "size", "density", "paper", "ours", "margin", "runs", "verdict"]
    table = comparison.assign(ours=ours, margin=margin)[columns]
    return table.rename(columns={"ours": "ours (95 % interval)"})


def wall_seconds(result: Sweep) -> float:
    return float(sum(session["seconds"] for session in result.provenance))


def effort(result: Sweep) -> str:
    used = {f"{b['backend']} on {b['device']}" for s in result.provenance for b in s["backends"]}
    return (
        f"The {result.summary['instances'].sum():,} runs took {duration(wall_seconds(result))} "
        f"of wall time in {len(result.provenance)} sitting(s), with {', '.join(sorted(used))}."
    )


def _first_free_flow(result: Sweep) -> Run:
    size, density = published.PICTURE_SIZE, published.COUNT_DENSITY
    point = result.point(size, density)
    first = point.isel(instance=(point["outcome"] == "free-flow").to_numpy().argmax())
    lattice = random_lattice(
        size, density, seed=result.parameters["seed"], instance=int(first["instance"])
    )
    return simulate(lattice, int(first["settled_at"]), backend=SPEC, density=density)


def _markdown(table: pd.DataFrame) -> str:
    rows = [list(table.columns), ["---"] * len(table.columns), *table.to_numpy().tolist()]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
