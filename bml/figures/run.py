"""Figures of one run: its measurements against time, and an overview for notebooks."""

import io
from pathlib import Path
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from bml._util.arrays import Cells, Floats, Ints
from bml.figures.lattice import add_species_legend, draw_lattice
from bml.figures.style import COLOURS, new_figure, save_figure
from bml.model import Model

_MOST_POINTS = 4000
_MOST_MARKED_POINTS = 50


class Measured(Protocol):
    """What is drawn of a `Run`, which imports this module to display itself."""

    @property
    def lattice(self) -> Cells: ...
    @property
    def model(self) -> Model: ...
    @property
    def t(self) -> Ints: ...
    @property
    def D_parallel(self) -> Floats: ...
    @property
    def D_perp(self) -> Floats: ...
    @property
    def D(self) -> Floats: ...
    @property
    def velocity(self) -> Floats: ...


def save_plot(path: Path, run: Measured, title: str) -> None:
    with new_figure(6, 5) as figure:
        above, below = figure.subplots(2, sharex=True, height_ratios=[3, 2])
        _draw_series(above, below, run)
        above.set_title(title, loc="left")
        save_figure(figure, path)


def overview_png(run: Measured) -> bytes:
    """The final lattice, and beside it the series if there is one."""
    layout = "LD;Lv" if len(run.t) else "L"
    with new_figure(8.4 if len(run.t) else 4, 4) as figure, io.BytesIO() as png:
        axes = figure.subplot_mosaic(layout)
        draw_lattice(axes["L"], run.lattice)
        add_species_legend(axes["L"])
        if len(run.t):
            axes["D"].sharex(axes["v"])
            _draw_series(axes["D"], axes["v"], run)
        figure.savefig(png, format="png", dpi=110)
        return png.getvalue()


def _draw_series(distance_axes: Axes, velocity_axes: Axes, run: Measured) -> None:
    cycles = run.t / run.model.cycle
    # Blue and vermilion stand for the two species, so they are not used here.
    green, purple, black = COLOURS[2], COLOURS[3], COLOURS[-1]
    logarithmic = run.D.any()
    for values, colour, label, width in [
        (run.D, black, "$D$", 2.2),
        (run.D_perp, green, r"$D_\perp$", 1.0),
        (run.D_parallel, purple, r"$D_\parallel$", 1.0),
    ]:
        shown = np.where(values > 0, values, np.nan) if logarithmic else values
        _draw_curve(distance_axes, cycles, shown, colour, label, width)
    distance_axes.set_yscale("log" if logarithmic else "linear")
    distance_axes.set_ylabel("distance from free flow")
    distance_axes.tick_params(labelbottom=False)
    distance_axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1.2)

    _draw_curve(velocity_axes, cycles, run.velocity, black)
    velocity_axes.axhline(1, color="0.6", linewidth=0.6, linestyle="--", zorder=0)
    velocity_axes.set(xlabel=f"time (cycles of {run.model.cycle:,} steps)", ylabel="velocity")


def _draw_curve(
    axes: Axes, x: Floats, y: Floats, colour: ColorType, label: str = "", width: float = 1.0
) -> None:
    marker = "o" if len(x) <= _MOST_MARKED_POINTS else ""
    axes.plot(*envelope(x, y), color=colour, label=label, linewidth=width, marker=marker)


def envelope(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Thin a long curve to the extremes of each short stretch, so that no spike is lost."""
    if len(x) <= _MOST_POINTS:
        return x, y
    starts = np.linspace(0, len(x), _MOST_POINTS // 2, endpoint=False, dtype=np.intp)
    extremes = np.column_stack([np.fmax.reduceat(y, starts), np.fmin.reduceat(y, starts)])
    return np.repeat(x[starts], 2), extremes.ravel()
