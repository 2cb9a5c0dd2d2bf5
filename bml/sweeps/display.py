"""A sweep as people read it: a short table, which a notebook shows with a plot of D(t)."""

import base64
import html
import io
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from bml.analysis.coordinates import coordinates_of, in_use, value_text
from bml.model.model import model_of
from bml.model.parameters import PARAMETERS

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_POINTS_DRAWN = 40
_STEADY = "steady_outflow", "steady_density", "steady_velocity", "steady_D"
_SHORT_NAMES = {"instances": "runs", "free_flow": "free flow"}


def point_columns(points: pd.DataFrame) -> pd.DataFrame:
    """The size of each row as text, and each other coordinate that some row uses."""
    rows = [coordinates_of(row) for row in points.to_dict("records")]
    columns = {}
    for name in in_use(rows):
        heading = "L" if name == "size" else PARAMETERS[name].symbol or name
        columns[heading] = [value_text(name, row[name], digits=12) for row in rows]
    return pd.DataFrame(columns, points.index)


def short_table(summary: pd.DataFrame) -> pd.DataFrame:
    """Columns that would say nothing are left out, so that it fits a terminal."""
    models = [model_of(row) for row in summary.to_dict("records")]
    counts = ["instances"] + ["jammed"] * any(not model.is_open for model in models)
    if any(model.is_deterministic or model.inflow == 0 for model in models):
        counts = ["instances", "free_flow", "jammed", "unsettled"]
    counts += [name for name in ("periodic", "missing") if summary[name].any()]
    table = point_columns(summary).join(summary[counts].astype(str))
    if not all(model.is_deterministic for model in models):
        for name in filter(summary.__contains__, _STEADY):
            table[name.replace("_", " ")] = list(
                map(with_error, summary[name], summary[f"{name}_sem"])
            )
    else:
        cycles = map(with_error, summary["cycles_to_free_flow"], summary["cycles_to_free_flow_sem"])
        table["cycles to free flow"] = list(cycles)
        table["velocity"] = summary["final_velocity"].map("{:.4f}".format).replace("nan", "-")
    return table.rename(columns=_SHORT_NAMES)


def with_error(value: float, error: float) -> str:
    """Round to the second digit of the error."""
    if math.isnan(value):
        return "-"
    if not error > 0:
        return f"{value:.4g}"
    decimals = max(0, 1 - math.floor(math.log10(error)))
    return f"{value:.{decimals}f} ± {error:.{decimals}f}"


def with_interval(value: float, low: float, high: float) -> str:
    """Round to the second digit of the interval's width."""
    if not high > low:
        return with_error(value, 0)
    decimals = max(0, 1 - math.floor(math.log10(high - low)))
    return f"{value:.{decimals}f} ({low:.{decimals}f} to {high:.{decimals}f})"


def distance_figure(points: Iterable["xr.Dataset"]) -> "Figure | None":
    from bml.figures.curves import Curves
    from bml.figures.ensembles import series_figure
    from bml.figures.panels import LayoutOptions

    return series_figure([Curves.of(point) for point in points], "D", LayoutOptions())


def as_html(title: str, summary: pd.DataFrame, points: Iterable["xr.Dataset"]) -> str:
    page = f"<p><code>{html.escape(title)}</code></p>"
    page += short_table(summary).to_html(index=False, border=0, max_rows=60)
    page += (
        "<p>For tables, call <code>.curves()</code> for the means against time, and "
        "<code>.runs()</code> for each run's outcome. Both have <code>.to_csv(path)</code>. "
        "For figures, call <code>.plot()</code>.</p>"
    )
    if len(summary) <= _MOST_POINTS_DRAWN and (figure := distance_figure(points)):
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
