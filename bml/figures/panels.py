"""Arranges a sweep's figures into panels and colours, by the parameters that its points vary.

One coordinate may run along the x axis, and one is shown by colour. Each combination of the others
gets a panel, or a row of panels if the figure shows several quantities.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator
from matplotlib.typing import ColorType

from bml._util.errors import InputValueError, warn
from bml.analysis.coordinates import (
    Coordinates,
    describe_point,
    distinct,
    in_use,
    names_of,
    position,
    value_text,
    varying,
)
from bml.figures.style import COLOURS, MARKERS, new_figure, one_panel, typeset
from bml.model.parameters import AXES, CHANCES, PARAMETERS
from bml.model.traced_rule import field_order

_MOST_PANELS = 36
_MOST_PANELS_FOR_NOISE = 16
_MOST_ACROSS = 4
_MOST_IN_LEGEND = 8
_MOST_THICK_LINES = 4
_MOST_LABELS = 11
_MOST_DECADES_LABELLED = 4
_WIDEST_LINEAR_RANGE = 20


class LayoutOptions(NamedTuple):
    colour_by: str | None = None
    ax: Axes | None = None
    named: Sequence[str] = ()
    """The parameters to state in the title even if the points drawn have the default values."""
    fewest_points: int = 1
    """The fewest points to plot against a parameter. Fewer raise `TooFewPointsError`."""


class TooFewPointsError(Exception):
    """Raised for a figure that would hold a single dot."""


class Trace(NamedTuple):
    """The sweep points that form one line of a figure, with its panels, colour and marker."""

    members: list[int]
    """The indices of the points, from left to right."""
    panels: list[Axes]
    """The axes to draw in, one for each quantity that the figure shows."""
    rank: int
    """The index of the trace's colour among the figure's colours."""
    colour: ColorType
    marker: str


@dataclass
class Layout:
    figure: Figure
    panels: list[Axes]
    traces: list[Trace]
    coloured: str | None
    """The name of the parameter that is shown by colour, if any."""
    values: list[Any]
    """The sorted values of the parameter that is shown by colour."""
    explains_colours: bool = True
    key: list[Line2D] = field(default_factory=list)

    def explain(self, label: str, **style: Any) -> None:
        """Add an entry to the legend."""
        style.setdefault("color", "black")
        self.key.append(Line2D([], [], label=label, **style))


def axis_label(name: str) -> str:
    return PARAMETERS[name].label if name in AXES else "size $L$" if name == "size" else name


def main_axis(points: Sequence[Coordinates]) -> str:
    """Choose the x axis: "density", unless it is fixed and another numeric parameter varies."""
    numbers = [k for k in varying(points) if all(isinstance(p[k], int | float) for p in points)]
    if "density" in numbers or not numbers:
        return "density"
    return max(numbers, key=lambda name: len(distinct(points, name)))


def colours_for(name: str | None, count: int) -> Sequence[ColorType]:
    """Return `count` colours for the parameter `name`: distinct ones for a few, else viridis."""
    if count < (len(COLOURS) if name == "size" else 3):
        return COLOURS[:count]
    return [mpl.colormaps["viridis"](x) for x in np.linspace(0, 0.85, count)]


def labelled_ranks(name: str, values: Sequence[Any]) -> tuple[list[int], list[str]]:
    """Return the ticks and labels for values drawn at 0, 1, 2 and so on, thinned to fit."""
    ranks = list(range(0, len(values), -(-len(values) // _MOST_LABELS)))
    return ranks, [typeset(value_text(name, values[rank], digits=4)) for rank in ranks]


@contextmanager
def laid_out(
    points: Sequence[Coordinates],
    y_labels: Sequence[str],
    options: LayoutOptions,
    *,
    x_label: str = "",
    against: str | None = None,
    in_colour: bool = True,
    placed: Sequence[str] = (),
) -> Iterator[Layout]:
    """Yield a `Layout` of panels and traces for `points`, and add the legend on exit.

    The x axis is the parameter `against` if that is given, and otherwise has the label `x_label`.
    The parameters in `placed` get no panels or colours, as the caller shows them on the axes.
    """
    free = [k for k in _free_coordinates(points, against, options.fewest_points) if k not in placed]
    coloured = _choose_colour(points, free, options.colour_by, len(y_labels)) if in_colour else None
    separating = [name for name in free if name != coloured]
    groups = _grouped(points, range(len(points)), separating)
    if options.ax is not None and (needed := len(groups) * len(y_labels)) > 1:
        advice = "" if len(y_labels) > 1 else f", or select one {' and one '.join(separating)}"
        raise InputValueError(f"this figure has {needed} panels; leave out ax{advice}")
    stated = {*in_use(points), *options.named} - {*free, *placed, against}
    fixed = [name for name in names_of(points) if name in stated]
    heading = typeset(describe_point(points[0], _having_values(points[0], fixed)))
    if len(groups) > (most := _MOST_PANELS // len(y_labels)):
        warn(f"some points do not fit into a figure; select by {' or '.join(separating)}")
        heading += f" (only the first {most} of {len(groups)} combinations)"
        groups = groups[:most]

    values = distinct(points, coloured) if coloured else [None]
    colours, ranks = colours_for(coloured, len(values)), {x: k for k, x in enumerate(values)}
    across = len(y_labels) if len(y_labels) > 1 else _panels_across(points, separating, len(groups))
    x_label = axis_label(against) if against else x_label
    with _grid(len(groups), across, x_label, y_labels, options.ax) as (figure, rows):
        layout = Layout(figure, [axes for row in rows for axes in row], [], coloured, values)
        for group, row in zip(groups, rows, strict=True):
            for axes in row:
                axes.set_title(_title(points[group[0]], separating))
            for members in _grouped(points, group, [coloured] if coloured else []):
                rank = ranks[points[members[0]][coloured]] if coloured else 0
                members.sort(
                    key=lambda index: field_order(position(points[index], against or "size"))
                )
                marker = MARKERS[rank % len(MARKERS)]
                layout.traces.append(Trace(members, row, rank, colours[rank], marker))
        if len(layout.panels) == 1:
            layout.panels[0].set_title(heading)
        elif heading:
            figure.suptitle(heading)
        if against:
            places = sorted({position(point, against) for point in points}, key=field_order)
            _scale_x_axis(layout.panels[0], against, places)
        if len(values) > _MOST_THICK_LINES and options.ax is None:
            mpl.rc("lines", linewidth=0.8)  # `new_figure` restores it.
        yield layout
        _thin_ticks(layout.panels)
        _add_legend(layout, options.ax, has_markers=against is not None)


def _free_coordinates(points: Sequence[Coordinates], against: str | None, fewest: int) -> list[str]:
    if against and len(points) < fewest:
        raise TooFewPointsError
    return [name for name in varying(points) if name != against]


def _choose_colour(
    points: Sequence[Coordinates], free: list[str], asked: str | None, quantities: int
) -> str | None:
    """Choose the parameter in `free` to show by colour, which is `asked` if that is among them.

    Otherwise take the one that leaves the fewest panels, preferring probabilities such as `skip`.
    """
    if asked in free:
        return asked

    def panels(coloured: str) -> int:
        others = [name for name in free if name != coloured]
        return quantities * len(_grouped(points, range(len(points)), others))

    noise = [name for name in free if name in CHANCES and panels(name) <= _MOST_PANELS_FOR_NOISE]
    return min(noise or free, key=lambda name: (panels(name), name == "size"), default=None)


def _grouped(
    points: Sequence[Coordinates], indices: Sequence[int], names: list[str]
) -> list[list[int]]:
    groups: dict[tuple[Any, ...], list[int]] = {}
    for index in indices:
        groups.setdefault(tuple(field_order(points[index][k]) for k in names), []).append(index)
    return [groups[key] for key in sorted(groups)]


def _panels_across(points: Sequence[Coordinates], separating: list[str], panels: int) -> int:
    """Return the number of columns in the grid of panels.

    If possible, the panels of a column share their values of the last names in `separating`.
    """
    across = 1
    for name in reversed(separating):
        if across**2 < panels and across * len(distinct(points, name)) <= _MOST_ACROSS:
            across *= len(distinct(points, name))
        else:
            break
    is_too_tall = panels > 2 * across**2
    return math.ceil(math.sqrt(panels)) if across == 1 or is_too_tall else min(across, panels)


@contextmanager
def _grid(
    groups: int, across: int, x_label: str, y_labels: Sequence[str], ax: Axes | None
) -> Iterator[tuple[Figure, list[list[Axes]]]]:
    """Yield a figure, and for each of `groups` a list of axes with one for each of `y_labels`."""
    quantities = len(y_labels)
    if (count := groups * quantities) == 1:
        with one_panel(ax, 5.8, 3.5) as (figure, axes):
            axes.set(xlabel=x_label, ylabel=y_labels[0])
            yield figure, [[axes]]
        return
    down = -(-count // across)
    width = (2.6 if quantities == 1 else 3.1) * across + 1.8
    with new_figure(width, 2.1 * down + 0.9) as figure:
        panels: list[Axes] = []
        for index in range(count):
            first = panels[0] if panels else None
            alike = panels[index % quantities] if index >= quantities else None
            axes = figure.add_subplot(down, across, index + 1, sharex=first, sharey=alike)
            is_lowest, has_y = index + across >= count, quantities > 1 or index % across == 0
            axes.set(xlabel=x_label * is_lowest, ylabel=y_labels[index % quantities] * has_y)
            axes.tick_params(which="both", labelbottom=is_lowest, labelleft=has_y)
            panels.append(axes)
        yield figure, [panels[first : first + quantities] for first in range(0, count, quantities)]


def _having_values(point: Coordinates, names: list[str]) -> list[str]:
    """Return the `names` for which `point` has a value. "rule" is always kept."""
    return [name for name in names if name == "rule" or point.get(name, ...) is not ...]


def _title(point: Coordinates, names: list[str]) -> str:
    names = _having_values(point, names)
    pairs = (names[first : first + 2] for first in range(0, len(names), 2))
    return typeset("\n".join(describe_point(point, pair) for pair in pairs))


def _scale_x_axis(axes: Axes, name: str, values: list[Any]) -> None:
    """Set the x scale: log for sizes and for widely ranging probabilities, or symlog to show 0."""
    if name == "size":
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks := values[:: -(-len(values) // _MOST_LABELS)], map(str, ticks))
    if name == "size" or isinstance(values[-1], str):
        return
    if len(values) == 1:
        axes.set_xticks(values)
    positive = [value for value in values if value > 0]
    if name not in CHANCES or not positive or positive[-1] <= _WIDEST_LINEAR_RANGE * positive[0]:
        return
    if len(positive) > 2 and np.allclose(np.diff(positive, 2), 0):
        return
    if values[0] > 0:
        axes.set_xscale("log")
    else:
        lowest, highest = (math.floor(math.log10(x)) for x in (positive[0], positive[-1]))
        stride = 1 + (highest - lowest) // _MOST_DECADES_LABELLED
        axes.set_xscale("symlog", linthresh=10.0**lowest, linscale=stride)
        axes.set_xticks([0, *(10.0**power for power in range(lowest, highest + 1, stride))])


def _thin_ticks(panels: list[Axes]) -> None:
    for axes in panels:
        locator = axes.xaxis.get_major_locator()
        if isinstance(locator, MaxNLocator):
            locator.set_params(nbins=6, steps=[1, 2, 5, 10])
        elif isinstance(locator, LogLocator):
            locator.set_params(numticks=7)
        for axis in axes.xaxis, axes.yaxis:
            if isinstance(axis.get_major_locator(), LogLocator):
                low, high = axis.get_view_interval()
                if high < 10 * low:  # Otherwise no power of ten might be there to label.
                    axis.set_major_locator(MaxNLocator(4))
                    axis.set_major_formatter("{x:g}")
        axes.minorticks_off()  # Over many decades they are a blur, and most of the drawing time.


def _add_legend(layout: Layout, ax: Axes | None, has_markers: bool) -> None:
    """Add the legend. If there are many colours, they are shown on a colour bar instead."""
    handles, name, values = [], layout.coloured, layout.values
    if name and layout.explains_colours:
        colours = colours_for(name, len(values))
        if len(values) > _MOST_IN_LEGEND:
            scale = ScalarMappable(Normalize(-0.5, len(values) - 0.5), ListedColormap(colours))
            bar = layout.panels[0].figure.colorbar(
                scale, ax=layout.panels, label=axis_label(name), aspect=30
            )
            ranks, labels = labelled_ranks(name, values)
            bar.set_ticks(ranks, labels=labels)
        else:
            for rank, value in enumerate(values):
                label = typeset(describe_point({name: value}, [name]))
                marker = MARKERS[rank % len(MARKERS)] if has_markers else ""
                handles.append(
                    Line2D([], [], linewidth=1.3, color=colours[rank], marker=marker, label=label)
                )
    if handles := handles + layout.key:
        if ax is None:
            layout.figure.legend(handles=handles, loc="outside right center")
        else:
            ax.legend(handles=handles)
