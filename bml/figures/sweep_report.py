"""Everything that `bml plot` writes."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import pandas as pd

from bml._util.atomic import atomic_path
from bml.analysis import Fit, NoFit
from bml.analysis.grouping import with_all_axes
from bml.figures import ensembles, summaries
from bml.figures.curves import Curves
from bml.figures.style import is_empty
from bml.model.model import model_labels
from bml.model.parameters import AXES, OPT_IN, RULE

_SERIES = {"distance": "D", "parallel": "D_parallel", "perp": "D_perp", "velocity": "velocity"}
_COLUMNS = [
    *("size", "density", "instances", "tau", "tau_error", "gamma", "gamma_error", "amplitude"),
    *("window_first", "window_last", "reason", "tau_low", "tau_high"),
    *("tau_window_low", "tau_window_high", "left_out", "note"),
    *("rows", "columns", *RULE),
]


def fit_table(points: Sequence[Curves]) -> pd.DataFrame:
    rows = []
    for curves in points:
        fit = curves.fit
        row: dict[str, object] = {
            "reason": fit.reason if isinstance(fit, NoFit) else "",
            "note": "",
        }
        if isinstance(fit, Fit):
            row |= asdict(fit)
            row["window_first"], row["window_last"] = fit.window
            row["tau_low"], row["tau_high"] = fit.tau_interval
            row["tau_window_low"], row["tau_window_high"] = fit.tau_window_range or (None, None)
        instances = len(curves.cycles_to_free_flow)
        row |= {"size": curves.model.size, "density": curves.density, "instances": instances}
        rows.append(row | model_labels(curves.model))
    return (table := pd.DataFrame(rows, columns=_COLUMNS)).drop(
        columns=[name for name in OPT_IN if table[name].isna().all()]
    )


def write_report(
    out: Path, points: Sequence[Curves], summary: pd.DataFrame, critical: pd.DataFrame
) -> list[Path]:
    summary = with_all_axes(summary)
    figures = {name: ensembles.series_figure(points, series) for name, series in _SERIES.items()}
    figures["settling"] = ensembles.settling_figure(points)
    figures["relaxation"] = ensembles.relaxation_figure(points)
    figures["outcomes"] = summaries.outcomes_figure(summary)
    figures["transition"] = summaries.transition_figure(summary, critical)
    figures["periods"] = summaries.periods_figure(points)
    if summary[RULE].any(axis=None):
        for against in AXES:
            if summary[against].nunique() > 1 or against == "density":
                figures[f"steady_{against}"] = summaries.steady_figure(summary, against)

    out.mkdir(parents=True, exist_ok=True)
    files = [out / "fits.csv"]
    with atomic_path(files[0]) as partial:
        fit_table(points).to_csv(partial, index=False)
    for name, figure in figures.items():
        if not is_empty(figure):
            files += ensembles.save_png_and_pdf(figure, out / name)
            continue
        for suffix in ".png", ".pdf":  # One from other options would pass for this one.
            (out / name).with_suffix(suffix).unlink(missing_ok=True)
    return files
