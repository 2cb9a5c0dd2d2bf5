"""Lays out a sweep's figures: a panel for each shape and noise, and a colour for each density."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from matplotlib.typing import ColorType

from bml.figures.curves import DENSITY_LABEL, Curves
from bml.figures.style import COLOURS, MARKERS, model_label, new_figure
from bml.model.model import Model

_PANELS_ACROSS = 3
LEGEND_ROWS, _LEGEND_COLUMNS = 14, 3

_Value = TypeVar("_Value", float, Model)


def styles(values: Iterable[_Value]) -> dict[_Value, tuple[ColorType, str]]:
    """A colour and a marker for each distinct value; a ramp if the palette is too short."""
    distinct = sorted(set(values))
    colours: Sequence[ColorType] = COLOURS
    if len(distinct) >= len(COLOURS):  # The last is black, which is kept for fits.
        colours = [mpl.colormaps["viridis"](x) for x in np.linspace(0, 0.82, len(distinct))]
    return {value: (colours[i], MARKERS[i % len(MARKERS)]) for i, value in enumerate(distinct)}


@contextmanager
def panels_by_model(
    models: Iterable[Model], x_label: str, y_label: str
) -> Iterator[tuple[Figure, dict[Model, Axes]]]:
    """Yield a figure with a panel for each model, on common axes."""
    distinct = sorted(set(models))
    down = -(-len(distinct) // _PANELS_ACROSS)
    across = -(-len(distinct) // down)
    with new_figure(3 * across + 1.4, 2.7 * down + 0.2) as figure:
        panels: dict[Model, Axes] = {}
        for index, model in enumerate(distinct):
            first = panels.get(distinct[0])
            axes = figure.add_subplot(down, across, index + 1, sharex=first, sharey=first)
            axes.set(
                title=model_label(model), xlabel=x_label, ylabel="" if index % across else y_label
            )
            panels[model] = axes
        yield figure, panels


@contextmanager
def by_model_and_density(
    points: Sequence[Curves], x_label: str, y_label: str
) -> Iterator[tuple[Figure, list[tuple[Curves, Axes, ColorType]]]]:
    """Yield a figure, and for each point the panel of its model and the colour of its density."""
    colours = {p: colour for p, (colour, _) in styles([c.density for c in points]).items()}
    with panels_by_model([curves.model for curves in points], x_label, y_label) as (figure, panels):
        yield figure, [(curves, panels[curves.model], colours[curves.density]) for curves in points]
        _explain_colours(figure, colours)


def _explain_colours(figure: Figure, colours: dict[float, ColorType]) -> None:
    """Name every density, or if there are too many for that, show their scale."""
    handles = [Line2D([], [], color=colour, label=f"$p$ = {p:g}") for p, colour in colours.items()]
    has_fits = any(line.get_linestyle() == "--" for axes in figure.axes for line in axes.lines)
    if len(colours) > LEGEND_ROWS * _LEGEND_COLUMNS:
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
    if columns := -(-len(handles) // LEGEND_ROWS):
        figure.set_figwidth(figure.get_figwidth() + 1.2 * (columns - 1))
        figure.legend(handles=handles, ncols=columns, loc="outside right center")
