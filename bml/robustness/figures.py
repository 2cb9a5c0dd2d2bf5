"""The study's four figures."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bml.analysis.grouping import known_to_drift
from bml.figures.style import COLOURS, DRIFTING, MARKERS, new_figure
from bml.model.parameters import PARAMETERS
from bml.robustness.scales import DENSITY_SWEEP_CHANCE, KINDS
from bml.robustness.tables import MEAN_FIELD_END, POINT, mean_field_velocity

_QUANTITIES = {"delay": "1 − velocity", "D": "$D$"}


def noise_figure(noise: pd.DataFrame) -> Figure:
    """Draw the late delay and D against each chance, with the line that avalanches predict."""
    with new_figure(8.6, 6.2) as figure:
        for name, kind, axes in _panels(figure):
            axes.set(yscale="log", ylabel=f"late {_QUANTITIES[name]}")
            for rows, colour in _draw_points(axes, noise[noise["kind"] == kind], name):
                if (name, kind) == ("delay", "skip"):
                    axes.plot(rows["chance"], rows["predicted"], ":", c=colour, lw=1, scaley=False)
            axes.label_outer()
        figure.axes[0].set_ylim(noise["delay"][noise["delay"] > 0].min() / 2, 1)
        handles = figure.axes[0].get_legend_handles_labels()[0]
        handles.append(Line2D([], [], ls=":", c="black", lw=1, label="from avalanches"))
        handles.append(Line2D([], [], label="still drifting", **DRIFTING))
        figure.legend(handles=handles, loc="outside right center")
    return figure


def halves_figure(noise: pd.DataFrame) -> Figure:
    """Draw the change from the first half of the window to the second, as a share of the mean."""
    with new_figure(8.6, 5.2) as figure:
        for name, kind, axes in _panels(figure):
            rows = noise[noise["kind"] == kind]
            share, sem = (100 * rows[f"{name}_change{end}"] / rows[name] for end in ("", "_sem"))
            _draw_points(axes, rows.assign(share=share, share_sem=sem), "share")
            axes.axhline(0, color="black", linewidth=0.8)
            axes.set_ylabel(f"change in {_QUANTITIES[name]} (%)")
            axes.label_outer()
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
    return figure


def avalanche_figure(avalanches: pd.DataFrame) -> Figure:
    """Draw the mean of the lost moves against L, early in the chains and in their windows."""
    with new_figure(8.6, 3.4) as figure:
        titles = {
            "lost_at_first": "first 100 stalls of a chain",
            "lost": "last two thirds of a chain",
        }
        for (name, title), axes in zip(
            titles.items(), figure.subplots(1, 2, sharey=True), strict=True
        ):
            for k, (density, rows) in enumerate(avalanches.groupby("density")):
                size, mean, sem = rows[["size", name, f"{name}_sem"]].to_numpy().T
                label = f"$p$ = {density}"
                axes.errorbar(size, mean, sem, c=COLOURS[k], marker=MARKERS[k], label=label)
            axes.set(
                title=title, xlabel="$L$", ylabel="mean of lost moves", xscale="log", yscale="log"
            )
            axes.set_xticks(sizes := avalanches["size"].unique(), labels=sizes)
            axes.set_xticks([], minor=True)
            axes.label_outer()
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure


def density_figure(summary: pd.DataFrame) -> Figure:
    """Draw the late velocity against density, with and without noise, beside the mean field."""
    with new_figure(6.4, 3.4) as figure:
        axes = figure.add_subplot(xlabel=PARAMETERS["density"].label, ylabel="late velocity")
        axes.set_title(f"$L$ = {summary['size'].iloc[0]}", loc="left")
        chosen = {"no noise": ~summary[list(KINDS)].any(axis=1)}
        chosen |= {f"{kind} {DENSITY_SWEEP_CHANCE}": summary[kind] > 0 for kind in KINDS}
        for k, (label, rows) in enumerate(chosen.items()):
            p, v, sem = summary[rows][["density", "late_velocity", "late_velocity_sem"]].T.values
            axes.errorbar(p, v, sem, c=COLOURS[k], marker=MARKERS[k], label=label)
        drifting = summary[known_to_drift(summary)]
        p, v = drifting["density"], drifting["late_velocity"]
        axes.plot(p, v, label="still drifting", **DRIFTING)
        p = np.linspace(0, MEAN_FIELD_END, 200)
        axes.plot(p, mean_field_velocity(p), "--", c="black", lw=1, label="mean field")
        figure.legend(loc="outside right center")
    return figure


def _panels(figure: Figure) -> list[tuple[str, str, Axes]]:
    """Make a row of panels for each quantity, and a column for each kind of noise."""
    grid = figure.subplots(len(_QUANTITIES), len(KINDS), sharex=True, sharey="row")
    panels = [
        (*pair, axes) for pair, axes in zip(product(_QUANTITIES, KINDS), grid.flat, strict=True)
    ]
    for _, kind, axes in panels:
        axes.set(xlabel=PARAMETERS[kind].label, xscale="log")
    return panels


def _draw_points(axes: Axes, table: pd.DataFrame, name: str) -> list[tuple[pd.DataFrame, str]]:
    """Draw a line for each size (by colour) and density (by symbol). Return its rows and colour."""
    sizes, densities = (sorted(set(table[label])) for label in POINT)
    lines = []
    for (size, density), rows in table.groupby(POINT):
        colour, k = COLOURS[sizes.index(size)], densities.index(density)
        axes.errorbar(
            *rows[["chance", name, f"{name}_sem"]].to_numpy().T,
            color=colour,
            marker=MARKERS[k],
            fillstyle="full" if k % 2 else "none",
            linewidth=0.9,
            label=f"$L$ = {size}, $p$ = {density}",
        )
        drifting = rows[known_to_drift(rows)]
        axes.plot(drifting["chance"], drifting[name], **DRIFTING)
        lines.append((rows, colour))
    return lines
