"""The figures of a sweep's summary. Each is None if it would show nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bml.analysis.coordinates import COORDINATES, Coordinates, coordinates_of, varying
from bml.figures.curves import FIT_STYLE, LABELS
from bml.figures.panels import Layout, LayoutOptions, laid_out, main_axis
from bml.figures.style import COLOURS, MARKERS
from bml.model.model import model_of
from bml.model.observables import light_traffic_outflow

_OUTCOMES = {
    "free_flow": "free flow",
    "jammed": "jammed",
    "unsettled": "unsettled",
    "periodic": "of those, periodic",
}
_CRITICAL = {"p_free": ("free flow ends", "v", 1.07), "p_c": ("velocity 0.5", "D", 0.5)}
"""The label, the marker and the height of each critical density."""


def outcomes_figure(summary: pd.DataFrame, options: LayoutOptions) -> Figure | None:
    """The fraction of each outcome on a torus, with 95 % intervals."""
    if (summary := tori(summary)).empty:
        return None
    points = _points(summary)
    against, labels = main_axis(points), ["fraction of runs"]
    with laid_out(points, labels, options, against=against, in_colour=False) as layout:
        for (name, label), colour, marker in zip(_OUTCOMES.items(), COLOURS, MARKERS, strict=False):
            style: dict[str, Any] = {"color": colour, "marker": marker}
            if name == "periodic":  # These often coincide with the unsettled runs.
                style |= {"linestyle": ":", "markersize": 7, "fillstyle": "none"}
            for trace in layout.traces:
                rows = summary.iloc[trace.members]
                fraction = rows[f"{name}_fraction"]
                errors = np.array([fraction - rows[f"{name}_low"], rows[f"{name}_high"] - fraction])
                x = [points[k][against] for k in trace.members]
                trace.panels[0].errorbar(x, fraction, errors, elinewidth=0.7, **style)
            layout.explain(label, **style)
        layout.panels[0].set_ylim(-0.03, 1.03)
    return layout.figure


def transition_figure(
    summary: pd.DataFrame, critical: pd.DataFrame, options: LayoutOptions
) -> Figure | None:
    """The final velocity on a torus, marking where free flow ends and where it is 0.5."""
    if (summary := tori(summary).dropna(subset="final_velocity")).empty:
        return None
    points = _points(summary)
    against, label = main_axis(points), f"velocity after {critical['cycles'].iloc[0]:g} cycles"
    estimates = {_apart_from_density(coordinates_of(row)): row for row in _records(critical)}
    with laid_out(points, [label], options, against=against) as layout:
        _draw_means(layout, summary, against, ["final_velocity"])
        for column, (name, marker, height) in _CRITICAL.items():
            style: dict[str, Any] = {"marker": marker, "markersize": 6, "markerfacecolor": "white"}
            for members, [axes], _, colour, _ in layout.traces:
                found = estimates[_apart_from_density(points[members[0]])]
                if np.isfinite(density := found[column]):
                    error = found[f"{column}_error"]
                    axes.errorbar(density, height, xerr=error, color=colour, **style)
            if tori(critical)[column].notna().any():
                layout.explain(name, linestyle="", **style)
        layout.panels[0].set_ylim(-0.03, max(1.13, 1.03 * summary["final_velocity"].max()))
    return layout.figure


def steady_figure(summary: pd.DataFrame, against: str, options: LayoutOptions) -> Figure | None:
    """The steady velocity, D and D⊥ against one axis, for a sweep with noise or open edges."""
    if all(model_of(row).is_deterministic for row in _records(summary)):
        return None
    has_value = [point[against] is not None for point in _points(summary)]
    summary = summary.loc[has_value].dropna(subset="steady_velocity")
    points = _points(summary)
    if against not in varying(points) and (against != "density" or tori(summary).empty):
        return None
    names = ["velocity", "D", "D_perp"]
    labels = [f"steady {LABELS[name]}" for name in names]
    with laid_out(points, labels, options, against=against) as layout:
        _draw_means(layout, summary, against, [f"steady_{name}" for name in names])
    return layout.figure


def inflow_figure(summary: pd.DataFrame, options: LayoutOptions) -> Figure | None:
    """The steady outflow and density, beside the estimates for light traffic."""
    if (summary := summary.drop(tori(summary).index)).empty:
        return None
    labels = ["steady outflow", "steady density"]
    with laid_out(_points(summary), labels, options, against="inflow") as layout:
        _draw_means(layout, summary, "inflow", ["steady_outflow", "steady_density"])
        alpha = np.linspace(0, summary["inflow"].max(), 200)
        if layout.panels[0].get_xscale() != "linear":
            alpha = np.union1d(alpha[alpha > summary["inflow"].min()], summary["inflow"])
        dotted: dict[str, Any] = FIT_STYLE | {"linestyle": ":"}
        for outflow, density in zip(layout.panels[::2], layout.panels[1::2], strict=True):
            outflow.plot(alpha, light_traffic_outflow(alpha), **FIT_STYLE)
            density.plot(alpha, 2 * light_traffic_outflow(alpha), **dotted)
        layout.explain(r"$\alpha / (1 + 2 \alpha)$", **FIT_STYLE)
        layout.explain(r"$2 \alpha / (1 + 2 \alpha)$", **dotted)
    return layout.figure


def tori(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["inflow"].isna()] if "inflow" in table else table


def _draw_means(layout: Layout, summary: pd.DataFrame, against: str, columns: list[str]) -> None:
    for members, panels, _, colour, marker in layout.traces:
        rows = summary.iloc[members]
        x = [point[against] for point in _points(rows)]
        for column, axes in zip(columns, panels, strict=True):
            axes.errorbar(x, rows[column], rows[f"{column}_sem"], color=colour, marker=marker)


def _records(table: pd.DataFrame) -> list[Mapping[Any, Any]]:
    return list(table.to_dict("records"))


def _points(table: pd.DataFrame) -> list[Coordinates]:
    return [coordinates_of(row) for row in _records(table)]


def _apart_from_density(point: Coordinates) -> tuple[Any, ...]:
    return tuple(point[name] for name in COORDINATES if name != "density")
