"""Formats a sweep for display: a short table, and for notebooks a plot of D(t) too."""

import base64
import html
import io
import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bml.analysis.coordinates import coordinates_of, in_use, symbol_of, value_text
from bml.analysis.ensemble_tests import DRIFT_ADVICE
from bml.analysis.grouping import Summarised, known_to_drift, late_window_text, observed_numbers
from bml.model.model import has_free_flow, model_of

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_POINTS_DRAWN = 40
_LATE = "late_outflow", "late_density", "late_velocity", "late_D"
_FIXED_POINT = 1e-12, 1e12
_SHORT_NAMES = {"instances": "runs", "free_flow": "free flow"}


def point_columns(points: pd.DataFrame) -> pd.DataFrame:
    """Return the text columns that identify each point: its size and non-default parameters."""
    rows = [coordinates_of(row) for row in points.to_dict("records")]
    columns = {}
    for name in in_use(rows):
        columns[symbol_of(name)] = [value_text(name, row[name], digits=12) for row in rows]
    return pd.DataFrame(columns, points.index)


def short_table(sweep: Summarised) -> pd.DataFrame:
    """Return the main columns of the summary as text, leaving out those that do not apply."""
    summary = sweep.summary
    models = [model_of(row) for row in summary.to_dict("records")]
    counts = ["instances"] + ["jammed"] * any(not model.is_open for model in models)
    is_rule = np.array([model.rule is not None for model in models])
    has_flowing_rule = summary["free_flow"][is_rule].notna().any()
    if has_flowing_rule or any(has_free_flow(model) or model.inflow == 0 for model in models):
        counts = ["instances", "free_flow", "jammed", "unsettled"]
    counts += [name for name in ("periodic", "missing") if summary[name].any()]
    counts += ["relaxed"] * ("relaxed" in summary)
    table = point_columns(summary).join(summary[counts].map(_count))
    if all(map(has_free_flow, models)) or summary["free_flow"][is_rule].any():
        table["median cycles to free flow"] = list(map(_median, summary.to_dict("records")))
    if not all(map(has_free_flow, models)):
        for name in filter(summary.__contains__, _LATE):
            table[name.replace("_", " ")] = list(
                map(with_error, summary[name], summary[f"{name}_sem"])
            )
        if summary["drifting"].any():
            table["drifting"] = np.where(known_to_drift(summary), "yes", "")
    else:
        table["velocity"] = summary["final_velocity"].map("{:.4f}".format).replace("nan", "-")
    for name in observed_numbers(sweep):
        table[name] = list(map(with_error, summary[name], summary[f"{name}_sem"]))
    return table.rename(columns=_SHORT_NAMES)


def _count(runs: float) -> str:
    return "-" if math.isnan(runs) else f"{runs:.0f}"


def _median(row: Mapping[Any, Any]) -> str:
    """Format a point's censored median time to free flow, with its 95 % interval."""
    median, low, high = (row[f"median_to_free_flow{end}"] for end in ("", "_low", "_high"))
    if math.isnan(median):
        is_known = row["instances"] and not math.isnan(row["free_flow"])
        return f"over {row['late_to']:.4g}" if is_known else "-"
    if math.isnan(high):
        return f"{median:.3g} (from {low:.3g})"
    return with_interval(median, low, high)


def remarks_on_late_values(summary: pd.DataFrame) -> list[str]:
    """Return the window of the late values that a table shows, and a warning if some drift."""
    if all(has_free_flow(model_of(row)) for row in summary.to_dict("records")):
        return []
    lines = [
        f"Late values are means over {late_window_text(summary)}; longer runs may give others."
    ]
    if drifting := int(known_to_drift(summary).sum()):
        lines.append(f"At {drifting} of {len(summary)} points {DRIFT_ADVICE}.")
    return lines


def with_error(value: float, error: float) -> str:
    """Format "value ± error", rounded to the second significant digit of the error."""
    if math.isnan(value):
        return "-"
    if not error > 0:
        return f"{value:.4g}"
    if not _FIXED_POINT[0] < error < _FIXED_POINT[1]:
        return f"{value:.4g} ± {error:.2g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def with_interval(value: float, low: float, high: float) -> str:
    """Format "value (low to high)", rounded to the second significant digit of high − low."""
    if not high > low:
        return with_error(value, 0)
    decimals = max(0, 1 - math.floor(math.log10(high - low)))
    return f"{value:.{decimals}f} ({low:.{decimals}f} to {high:.{decimals}f})"


def distance_figure(points: Iterable["xr.Dataset"]) -> "Figure | None":
    from bml.figures.curves import Curves
    from bml.figures.ensembles import series_figure
    from bml.figures.panels import LayoutOptions

    return series_figure([Curves.of(point) for point in points], "D", LayoutOptions())


def as_html(title: str, sweep: Summarised, points: Iterable["xr.Dataset"]) -> str:
    page = f"<p><code>{html.escape(title)}</code></p>"
    page += (table := short_table(sweep)).to_html(index=False, border=0, max_rows=60)
    page += "".join(f"<p>{remark}</p>" for remark in remarks_on_late_values(sweep.summary))
    page += (
        "<p>For tables, call <code>.curves()</code> for the means against time, and "
        "<code>.runs()</code> for each run's outcome. Both have <code>.to_csv(path)</code>. "
        "For figures, call <code>.plot()</code>.</p>"
    )
    if len(table) <= _MOST_POINTS_DRAWN and (figure := distance_figure(points)):
        picture = io.BytesIO()
        figure.savefig(picture, format="png")
        data = base64.b64encode(picture.getvalue()).decode()
        page += f'<img alt="The mean of D against time" src="data:image/png;base64,{data}">'
    return page


def duration(seconds: float) -> str:
    for unit, length in ("days", 86400), ("h", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
