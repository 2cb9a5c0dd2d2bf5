"""The figures of a sweep. Each function draws one, and the caller saves it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.typing import ColorType

from bml.analysis import Fit
from bml.figures.curves import DENSITY_LABEL, LABELS, TIME_LABEL, Curves, draw_fit, draw_series
from bml.figures.style import COLOURS, MARKERS, new_figure, save_figure

_PANELS_ACROSS = 3
_LEGEND_ENTRIES = 12
_OUTCOME_NAMES = ("free_flow", "jammed", "unsettled")


def save_png_and_pdf(figure: Figure, stem: Path) -> list[Path]:
    paths = [stem.with_suffix(".png"), stem.with_suffix(".pdf")]
    for path in paths:
        save_figure(figure, path)
        figure.set_layout_engine("none")  # The layout is found once, and serves both.
    return paths


def series_figure(points: Sequence[Curves], name: str) -> Figure:
    """One of the means against time; D_perp comes with its fits."""
    with _by_size_and_density(points, TIME_LABEL, LABELS[name]) as (figure, places):
        for curves, axes, colour in places:
            draw_series(axes, curves, name, colour)
            if name == "D_perp" and isinstance(curves.fit, Fit):
                draw_fit(axes, curves.fit)
        starts = [curves.fit.window[0] for curves in points if isinstance(curves.fit, Fit)]
        if name == "D_perp" and starts:
            figure.axes[0].set_xlim(left=min(starts) / 10)
    return figure


def settling_figure(points: Sequence[Curves]) -> Figure:
    """The cumulative distribution of the time to free flow."""
    with _by_size_and_density(points, TIME_LABEL, "fraction in free flow") as (figure, places):
        for curves, axes, colour in places:
            times = np.sort(curves.cycles_to_free_flow)
            edges = np.unique([0, *times[np.isfinite(times)], curves.cycles[-1]])
            fraction = times.searchsorted(edges, side="right") / len(times)
            axes.step(edges, fraction, where="post", color=colour)
            axes.set_ylim(-0.03, 1.03)
    return figure


def relaxation_figure(points: Sequence[Curves]) -> Figure:
    """τ against density, for the points that have a fit."""
    with new_figure(4.4, 3.2) as figure:
        axes = figure.add_subplot(xlabel=DENSITY_LABEL, ylabel=r"$\tau_\perp$ (cycles)")
        for size, (colour, marker) in styles([curves.size for curves in points]).items():
            fitted = [
                (curves.density, curves.fit.tau, curves.fit.tau_error)
                for curves in points
                if curves.size == size and isinstance(curves.fit, Fit)
            ]
            if fitted:
                p, tau, error = np.transpose(fitted)
                axes.errorbar(p, tau, error, color=colour, marker=marker, label=f"$L$ = {size}")
        axes.set_ylim(bottom=0)
        if axes.containers:
            axes.legend()
        else:
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "no point has a fit", ha="center", transform=axes.transAxes)
    return figure


def outcomes_figure(summary: pd.DataFrame) -> Figure:
    """The fraction of each outcome against density, with 95 % intervals."""
    with _panels(summary["size"].tolist(), DENSITY_LABEL, "fraction of runs") as (figure, panels):
        for size, axes in panels.items():
            rows = summary[(summary["size"] == size) & (summary["instances"] > 0)]
            for name, colour, marker in zip(_OUTCOME_NAMES, COLOURS, MARKERS, strict=False):
                fraction = rows[f"{name}_fraction"]
                errors = [fraction - rows[f"{name}_low"], rows[f"{name}_high"] - fraction]
                label = name.replace("_", " ")
                axes.errorbar(
                    rows["density"], fraction, errors, color=colour, marker=marker, label=label
                )
            axes.set_ylim(-0.03, 1.03)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure


def transition_figure(summary: pd.DataFrame, critical: pd.DataFrame) -> Figure:
    """The final velocity against density, with p_c marked where there is an estimate."""
    with new_figure(5.8, 3.2) as figure:
        axes = figure.add_subplot(xlabel=DENSITY_LABEL, ylabel="final velocity", ylim=(-0.03, 1.03))
        for size, (colour, marker) in styles(summary["size"].tolist()).items():
            rows = summary[summary["size"] == size]
            p_c, error = critical[critical["size"] == size][["p_c", "p_c_error"]].to_numpy()[0]
            label = f"$L$ = {size}"
            if np.isfinite(p_c):
                label += f", $p_c$ = {p_c:.3f} ± {error:.3f}"
                axes.axvline(p_c, color=colour, linestyle=":", linewidth=1)
            p, v, sem = rows[["density", "final_velocity", "final_velocity_sem"]].to_numpy().T
            axes.errorbar(p, v, sem, color=colour, marker=marker, label=label)
        figure.legend(loc="outside right center")
    return figure


def styles(values: Sequence[float]) -> dict[float, tuple[ColorType, str]]:
    """A colour and a marker for each distinct value; a ramp if the palette is too short."""
    distinct = sorted(set(values))
    colours: Sequence[ColorType] = COLOURS
    if len(distinct) >= len(COLOURS):  # The last is black, which is kept for fits.
        colours = [mpl.colormaps["viridis"](x) for x in np.linspace(0, 0.82, len(distinct))]
    return {value: (colours[i], MARKERS[i % len(MARKERS)]) for i, value in enumerate(distinct)}


@contextmanager
def _panels(
    sizes: Sequence[int], x_label: str, y_label: str
) -> Iterator[tuple[Figure, dict[int, Axes]]]:
    """Yield a figure with a panel for each size, on common axes."""
    sizes = sorted(set(sizes))
    down = -(-len(sizes) // _PANELS_ACROSS)
    across = -(-len(sizes) // down)
    with new_figure(3 * across + 1.4, 2.7 * down + 0.2) as figure:
        panels: dict[int, Axes] = {}
        for index, size in enumerate(sizes):
            first = panels.get(sizes[0])
            axes = figure.add_subplot(down, across, index + 1, sharex=first, sharey=first)
            axes.set(
                title=f"$L$ = {size}", xlabel=x_label, ylabel="" if index % across else y_label
            )
            panels[size] = axes
        yield figure, panels


@contextmanager
def _by_size_and_density(
    points: Sequence[Curves], x_label: str, y_label: str
) -> Iterator[tuple[Figure, list[tuple[Curves, Axes, ColorType]]]]:
    """Yield a figure, and for each point the panel of its size and the colour of its density."""
    colours = {p: colour for p, (colour, _) in styles([c.density for c in points]).items()}
    with _panels([curves.size for curves in points], x_label, y_label) as (figure, panels):
        yield figure, [(curves, panels[curves.size], colours[curves.density]) for curves in points]
        # A long ramp of colours is explained by some of its steps.
        named = list(colours)[:: -(-len(colours) // _LEGEND_ENTRIES)]
        handles = [Line2D([], [], color=colours[p], label=f"$p$ = {p:g}") for p in named]
        if any(line.get_linestyle() == "--" for axes in figure.axes for line in axes.lines):
            handles.append(Line2D([], [], color="black", linestyle="--", linewidth=1, label="fit"))
        figure.legend(handles=handles, loc="outside right center")
