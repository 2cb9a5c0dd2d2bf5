"""The figures of a sweep. Each function draws one, and the caller saves it."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from bml.analysis import Fit
from bml.figures.curves import DENSITY_LABEL, LABELS, TIME_LABEL, Curves, draw_fit, draw_series
from bml.figures.style import COLOURS, MARKERS, new_figure, save_figure

_PANELS_ACROSS = 3
_LEGEND_ROWS, _LEGEND_COLUMNS = 14, 3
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
    """τ against density with its 95 % interval, for the points that have a fit."""
    with new_figure(4.4, 3.2) as figure:
        label = r"$\tau_\perp$ (cycles), with 95 % interval"
        axes = figure.add_subplot(xlabel=DENSITY_LABEL, ylabel=label)
        for size, (colour, marker) in styles([curves.size for curves in points]).items():
            fitted = [
                (curves.density, curves.fit.tau, *curves.fit.tau_interval)
                for curves in points
                if curves.size == size and isinstance(curves.fit, Fit)
            ]
            if fitted:
                p, tau, low, high = np.transpose(fitted)
                errors = [tau - low, high - tau]
                axes.errorbar(p, tau, errors, color=colour, marker=marker, label=f"$L$ = {size}")
                axes.legend(loc="upper left")
        axes.set_ylim(bottom=0)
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
    """The final velocity against density, marking where free flow ends and where runs jam."""
    with new_figure(6.4, 3.2) as figure:
        axes = figure.add_subplot(xlabel=DENSITY_LABEL, ylabel="final velocity", ylim=(-0.03, 1.03))
        axes.set_title(f"after {critical['cycles'].iloc[0]:g} cycles", loc="left")
        handles: list[Artist | Container] = []
        for size, (colour, marker) in styles(summary["size"].tolist()).items():
            rows = summary[summary["size"] == size]
            p, v, sem = rows[["density", "final_velocity", "final_velocity_sem"]].to_numpy().T
            handles.append(axes.errorbar(p, v, sem, c=colour, marker=marker, label=f"$L$ = {size}"))
            found = critical[critical["size"] == size].iloc[0]
            for column, name, line in ("p_free", "free flow ends", "--"), ("p_c", "runs jam", ":"):
                if np.isfinite(density := found[column]):
                    label = f"{name}: {density:.3f} ± {found[f'{column}_error']:.3f}"
                    handles.append(axes.axvline(density, c=colour, ls=line, lw=1, label=label))
        figure.legend(handles=handles, loc="outside right center")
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
        _explain_colours(figure, colours)


def _explain_colours(figure: Figure, colours: dict[float, ColorType]) -> None:
    """Name every density, or if there are too many for that, show their scale."""
    handles = [Line2D([], [], color=colour, label=f"$p$ = {p:g}") for p, colour in colours.items()]
    has_fits = any(line.get_linestyle() == "--" for axes in figure.axes for line in axes.lines)
    if len(colours) > _LEGEND_ROWS * _LEGEND_COLUMNS:
        densities, handles = np.array(list(colours)), []
        edges = [densities[0], *(densities[1:] + densities[:-1]) / 2, densities[-1]]
        scale = ScalarMappable(
            BoundaryNorm(edges, len(colours)), ListedColormap([*colours.values()])
        )
        figure.colorbar(
            scale, ax=figure.axes, label=DENSITY_LABEL, spacing="proportional", ticks=MaxNLocator()
        ).minorticks_off()
    if has_fits:
        handles.append(Line2D([], [], color="black", linestyle="--", linewidth=1, label="fit"))
    if columns := -(-len(handles) // _LEGEND_ROWS):
        figure.set_figwidth(figure.get_figwidth() + 1.2 * (columns - 1))
        figure.legend(handles=handles, ncols=columns, loc="outside right center")
