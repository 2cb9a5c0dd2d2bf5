"""Everything that `bml plot` writes."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from bml._util.atomic import atomic_path
from bml.analysis import Fit, NoFit
from bml.figures import ensembles
from bml.figures.curves import Curves

_SERIES = {"distance": "D", "parallel": "D_parallel", "perp": "D_perp", "velocity": "velocity"}
_FITTED = ["tau", "tau_error", "gamma", "gamma_error", "amplitude", "window_first", "window_last"]


def fit_table(points: Sequence[Curves]) -> pd.DataFrame:
    rows = []
    for curves in points:
        fit, instances = curves.fit, len(curves.cycles_to_free_flow)
        row = {"size": curves.size, "density": curves.density, "instances": instances}
        if isinstance(fit, Fit):
            row |= asdict(fit) | {"window_first": fit.window[0], "window_last": fit.window[1]}
        rows.append(row | {"reason": fit.reason if isinstance(fit, NoFit) else ""})
    return pd.DataFrame(rows, columns=["size", "density", "instances", *_FITTED, "reason"])


def write_report(
    out: Path, points: Sequence[Curves], summary: pd.DataFrame, critical: pd.DataFrame
) -> list[Path]:
    figures = {name: ensembles.series_figure(points, series) for name, series in _SERIES.items()}
    figures["settling"] = ensembles.settling_figure(points)
    figures["relaxation"] = ensembles.relaxation_figure(points)
    figures["outcomes"] = ensembles.outcomes_figure(summary)
    figures["transition"] = ensembles.transition_figure(summary, critical)

    out.mkdir(parents=True, exist_ok=True)
    files = [out / "fits.csv"]
    with atomic_path(files[0]) as partial:
        fit_table(points).to_csv(partial, index=False)
    for name, figure in figures.items():
        files += ensembles.save_png_and_pdf(figure, out / name)
    return files
