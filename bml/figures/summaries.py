"""The figures of a sweep's summary: outcomes, periods, the transition and steady states."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.container import Container
from matplotlib.figure import Figure

from bml.analysis.grouping import rows_by_model
from bml.figures.curves import DENSITY_LABEL, LABELS, Curves
from bml.figures.panels import LEGEND_ROWS, panels_by_model, styles
from bml.figures.style import COLOURS, MARKERS, model_label, new_figure
from bml.model.model import model_of
from bml.model.parameters import AXES, PARAMETERS

_OUTCOMES = {
    "free_flow": "free flow",
    "jammed": "jammed",
    "unsettled": "unsettled",
    "periodic": "of those, periodic",
}


def outcomes_figure(summary: pd.DataFrame) -> Figure:
    """The fraction of each outcome against density, with 95 % intervals."""
    tables = rows_by_model(summary[summary["instances"] > 0])
    with panels_by_model(tables, DENSITY_LABEL, "fraction of runs") as (figure, panels):
        for model, axes in panels.items():
            rows = tables[model]
            for (name, label), colour, marker in zip(
                _OUTCOMES.items(), COLOURS, MARKERS, strict=False
            ):
                fraction = rows[f"{name}_fraction"]
                errors = np.array([fraction - rows[f"{name}_low"], rows[f"{name}_high"] - fraction])
                axes.errorbar(
                    rows["density"], fraction, errors, c=colour, marker=marker, label=label
                )
            axes.set_ylim(-0.03, 1.03)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure


def periods_figure(points: Sequence[Curves]) -> Figure:
    """The velocity and the period of each periodic run, against density."""
    with new_figure(8, 3.2) as figure:
        left, right = figure.subplots(1, 2, sharex=True)
        left.set(xlabel=DENSITY_LABEL, ylabel="velocity over a period")
        right.set(xlabel=DENSITY_LABEL, ylabel="period (steps)")
        for model, (colour, marker) in styles([c.model for c in points if c.periods.size]).items():
            own = [curves for curves in points if curves.model == model]
            density = np.concatenate([np.full(len(c.periods), c.density) for c in own])
            period, velocity = np.concatenate([curves.periods for curves in own]).T
            left.plot(density, velocity, marker, c=colour, alpha=0.5, label=model_label(model))
            right.semilogy(density, period, marker, c=colour, alpha=0.5)
        if left.lines:
            figure.legend(loc="outside right center")
    return figure


def transition_figure(summary: pd.DataFrame, critical: pd.DataFrame) -> Figure:
    """The final velocity against density, marking where free flow ends and where it is 0.5."""
    tables, estimates = rows_by_model(summary), rows_by_model(critical)
    with new_figure(6.4, 3.2) as figure:
        axes = figure.add_subplot(xlabel=DENSITY_LABEL, ylabel="final velocity", ylim=(-0.03, 1.03))
        axes.set_title(f"after {critical['cycles'].iloc[0]:g} cycles", loc="left")
        handles: list[Artist | Container] = []
        for model, (colour, marker) in styles(tables).items():
            p, v, sem = (
                tables[model][["density", "final_velocity", "final_velocity_sem"]].to_numpy().T
            )
            handles.append(
                axes.errorbar(p, v, sem, c=colour, marker=marker, label=model_label(model))
            )
            found = estimates[model].iloc[0]
            for column, name, line in (
                ("p_free", "free flow ends", "--"),
                ("p_c", "velocity 0.5", ":"),
            ):
                if np.isfinite(density := found[column]):
                    label = f"{name}: {density:.3f} ± {found[f'{column}_error']:.3f}"
                    handles.append(axes.axvline(density, c=colour, ls=line, lw=1, label=label))
        _add_legend(figure, handles)
    return figure


def steady_figure(summary: pd.DataFrame, against: str) -> Figure:
    """The steady velocity, D and D⊥ against one axis of the sweep."""
    others = [name for name in AXES if name != against]
    lines = summary.sort_values(against).groupby(["rows", "columns", *others], dropna=False)
    with new_figure(10.5, 3.2) as figure:
        panels = dict(zip(("velocity", "D", "D_perp"), figure.subplots(1, 3), strict=True))
        handles: list[Artist | Container] = []
        for (_, rows), (colour, marker) in zip(
            lines, styles(range(len(lines))).values(), strict=True
        ):
            fixed = rows.iloc[0].to_dict() | {against: 0.0}
            model = model_of(fixed)
            label = model_label(model) + f", $p$ = {fixed['density']:g}" * (against != "density")
            for name, axes in panels.items():
                mean, error = rows[f"steady_{name}"], rows[f"steady_{name}_sem"]
                drawn = axes.errorbar(
                    rows[against], mean, error, c=colour, marker=marker, label=label
                )
                axes.set(xlabel=PARAMETERS[against].label, ylabel=f"steady {LABELS[name]}")
            handles.append(drawn)
        chances = summary[against][summary[against] > 0]
        if against != "density" and chances.max() > 20 * chances.min():
            for axes in panels.values():
                axes.set_xscale("symlog", linthresh=chances.min(), linscale=0.5)
        _add_legend(figure, handles)
    return figure


def _add_legend(figure: Figure, handles: list[Artist | Container]) -> None:
    columns = -(-len(handles) // LEGEND_ROWS)
    figure.set_figwidth(figure.get_figwidth() + 2.6 * (columns - 1))
    figure.legend(handles=handles, ncols=columns, loc="outside right center")
