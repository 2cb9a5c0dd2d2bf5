"""Figures of a sweep's summary table. A function returns None if it has nothing to draw."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bml._util.arrays import Flags, Floats
from bml.analysis.coordinates import Coordinates, coordinates_of, position, varying
from bml.analysis.grouping import known_to_drift, late_window_text
from bml.figures.curves import FIT_STYLE, LABELS
from bml.figures.ensembles import TAU_LABEL
from bml.figures.panels import Layout, LayoutOptions, laid_out, main_axis
from bml.figures.style import COLOURS, DRIFTING, MARKERS
from bml.model.model import has_free_flow, model_of
from bml.model.observables import light_traffic_outflow
from bml.model.parameters import COLUMN_NAMES

DRIFT_LABEL = "still drifting;\nraise the cycles"

_OUTCOMES = {
    "free_flow": "free flow",
    "jammed": "jammed",
    "unsettled": "unsettled",
    "periodic": "of those, periodic",
}
_CRITICAL = {"p_free": ("free flow ends", "v", 1.07), "p_c": ("velocity 0.5", "D", 0.5)}
"""The label, the marker and the height of each critical density."""
_COLUMN_LABELS = {
    "tau": TAU_LABEL,
    "p_free": "p_free, the paper's critical density",
    "p_c": "p_c, where the velocity is 0.5",
}


def outcomes_figure(summary: pd.DataFrame, options: LayoutOptions) -> Figure | None:
    """Draw the fraction of each outcome on a torus, with 95 % intervals."""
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
                fraction, errors = rows[f"{name}_fraction"], _errors(rows, f"{name}_fraction")
                x = [points[k][against] for k in trace.members]
                trace.panels[0].errorbar(x, fraction, errors, elinewidth=0.7, **style)
            layout.explain(label, **style)
        layout.panels[0].set_ylim(-0.03, 1.03)
    return layout.figure


def transition_figure(
    summary: pd.DataFrame, critical: pd.DataFrame, options: LayoutOptions
) -> Figure | None:
    """Draw the mean final velocity on a torus, and mark the two critical densities."""
    if (summary := tori(summary).dropna(subset="final_velocity")).empty:
        return None
    points = _points(summary)
    against, label = main_axis(points), f"velocity after {critical['cycles'].iloc[0]:g} cycles"
    rows = critical.to_dict("records")
    estimates = {_apart_from_density(coordinates_of(row)): row for row in rows}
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


def late_figure(summary: pd.DataFrame, against: str, options: LayoutOptions) -> Figure | None:
    """Draw the late velocity, D and D⊥ of a sweep with noise, open edges or a rule."""
    if all(has_free_flow(model_of(row)) for row in summary.to_dict("records")):
        return None
    has_value = [point[against] is not None for point in _points(summary)]
    summary = summary.loc[has_value].dropna(subset=["late_velocity", "late_D"], how="all")
    points = _points(summary)
    if against not in varying(points) and (against != "density" or tori(summary).empty):
        return None
    names = ["velocity", "D", "D_perp"]
    labels = [_late(LABELS[name], summary) for name in names]
    with laid_out(points, labels, options, against=against) as layout:
        _draw_means(layout, summary, against, [f"late_{name}" for name in names])
    return layout.figure


def column_figure(
    table: pd.DataFrame, column: str, against: str | None, options: LayoutOptions
) -> Figure | None:
    """Draw a column of a table of points against one coordinate, with its errors if it has any."""
    points = _points(table)
    against = against or ("size" if varying(points) == ["size"] else main_axis(points))
    table = table.loc[[point[against] not in (None, ...) for point in points]].dropna(subset=column)
    if table.empty:
        return None
    label = column_label(table, column)
    with laid_out(_points(table), [label], options, against=against) as layout:
        _draw_means(layout, table, against, [column])
    return layout.figure


def column_label(table: pd.DataFrame, column: str) -> str:
    label = _COLUMN_LABELS.get(column, column)
    if column in _CRITICAL:
        return f"{label},\nfor runs of {table['cycles'].iloc[0]:g} cycles"
    return _late(column, table) if _is_late_value(column) else label


def inflow_figure(summary: pd.DataFrame, options: LayoutOptions) -> Figure | None:
    """Draw the late outflow and density against the inflow, with the theory for light traffic."""
    if (summary := summary.drop(tori(summary).index)).empty:
        return None
    labels = [_late(name, summary) for name in ("outflow", "density")]
    with laid_out(_points(summary), labels, options, against="inflow") as layout:
        _draw_means(layout, summary, "inflow", ["late_outflow", "late_density"])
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


def _is_late_value(column: str) -> bool:
    """Whether a column is one of the sweep's own late values. A user's may be named alike."""
    return column.startswith("late_") and bool(COLUMN_NAMES.fullmatch(column))


def _late(label: str, summary: pd.DataFrame) -> str:
    return f"{label}, {late_window_text(summary)}"


def _draw_means(layout: Layout, summary: pd.DataFrame, against: str, columns: list[str]) -> None:
    for members, panels, _, colour, marker in layout.traces:
        rows = summary.iloc[members]
        x = np.array([position(point, against) for point in _points(rows)])
        for column, axes in zip(columns, panels, strict=True):
            y = rows[column].to_numpy(float)
            axes.errorbar(x, y, _errors(rows, column), color=colour, marker=marker)
            if (drifting := drifting_in(rows, column)).any():
                axes.plot(x[drifting], y[drifting], **DRIFTING)
    if drifting_in(summary, columns[0]).any():
        layout.explain(DRIFT_LABEL, **DRIFTING)


def _errors(rows: pd.DataFrame, column: str) -> Floats | None:
    """Return a column's error bars: from its interval, else its standard error, else None."""
    stem = column.removesuffix("_fraction")
    has_interval = f"{stem}_low" in rows and f"{column}_sem" not in rows
    if has_interval and f"{column}_fraction" not in rows:
        return np.array([rows[column] - rows[f"{stem}_low"], rows[f"{stem}_high"] - rows[column]])
    errors = rows.get(f"{column}_sem", rows.get(f"{column}_error"))
    return None if errors is None else errors.to_numpy(float)


def drifting_in(rows: pd.DataFrame, column: str) -> Flags:
    """Flag the rows in which `column` is a late value that is known to drift."""
    if not _is_late_value(column) or "drifting" not in rows:
        return np.zeros(len(rows), bool)
    return known_to_drift(rows)


def _points(table: pd.DataFrame) -> list[Coordinates]:
    return [coordinates_of(row) for row in table.to_dict("records")]


def _apart_from_density(point: Coordinates) -> tuple[Any, ...]:
    return tuple(item for item in point.items() if item[0] != "density")
