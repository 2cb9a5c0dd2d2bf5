"""A sweep as people read it: a short table, which a notebook shows with a plot of D(t)."""

import base64
import html
import io
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    import xarray as xr

_MOST_POINTS_DRAWN = 40
_SHORT_NAMES = {"size": "L", "density": "p", "instances": "runs", "free_flow": "free flow"}
"""With these the table fits in 80 columns."""


def short_table(summary: pd.DataFrame) -> pd.DataFrame:
    counts = ["size", "density", "instances", "free_flow", "jammed", "unsettled"]
    if summary["missing"].any():
        counts.append("missing")
    table = summary[counts].map("{:.12g}".format)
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


def as_html(title: str, summary: pd.DataFrame, points: Iterable["xr.Dataset"]) -> str:
    from bml.figures.curves import Curves
    from bml.figures.ensembles import series_figure

    page = f"<p><code>{html.escape(title)}</code></p>"
    page += short_table(summary).to_html(index=False, border=0, max_rows=60)
    page += (
        "<p>For tables, call <code>.curves()</code> for the means against time, and "
        "<code>.runs()</code> for each run's outcome. Both have <code>.to_csv(path)</code>.</p>"
    )
    if summary["instances"].any() and len(summary) <= _MOST_POINTS_DRAWN:
        picture = io.BytesIO()
        series_figure([Curves.of(point) for point in points], "D").savefig(picture, format="png")
        data = base64.b64encode(picture.getvalue()).decode()
        page += f'<img alt="The mean of D against time" src="data:image/png;base64,{data}">'
    return page


def duration(seconds: float) -> str:
    for unit, length in ("days", 86400), ("h", 3600), ("min", 60):
        if seconds >= 2 * length:
            return f"{seconds / length:,.1f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
