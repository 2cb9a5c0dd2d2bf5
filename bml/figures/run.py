"""Figures of one run: its measurements against time, and an overview for notebooks."""

import io
from typing import Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from bml._util.arrays import Cells, Floats, Ints
from bml._util.errors import InputValueError
from bml.figures.lattice import add_legend, draw_lattice
from bml.figures.style import COLOURS, new_figure, one_panel
from bml.model import Model
from bml.model.observables import light_traffic_outflow

_QUANTITIES = ("D", "velocity", "outflow", "density")
# Blue and vermilion stand for the two species, so they are not used here.
_GREEN, _PURPLE, _BLACK = COLOURS[2], COLOURS[3], COLOURS[-1]
_MOST_POINTS = 4000
_MOST_MARKED_POINTS = 50


class Measured(Protocol):
    """The parts of a `Run` that the figures use. Importing `Run` here would be circular."""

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
    @property
    def outflow(self) -> Floats: ...
    @property
    def cars(self) -> Ints | Floats: ...


def run_figure(run: Measured, title: str, quantity: str | None, ax: Axes | None) -> Figure:
    """Draw a panel for each quantity against time, or only the one that is asked for."""
    if not len(run.t):
        raise InputValueError(
            "the run has no samples to plot, since it was made with every=None; "
            "bml.show(run.lattice) draws its lattice"
        )
    if quantity is not None and quantity not in _QUANTITIES:
        raise InputValueError(f"a run has no {quantity!r}; choose from {', '.join(_QUANTITIES)}")
    if quantity is not None or ax is not None:
        with one_panel(ax, 6, 3.2) as (figure, axes):
            _draw_panels({quantity or "D": axes}, run)
            axes.set_title(title, loc="left")
        return figure
    names = _quantities_of(run.model)
    with new_figure(6, 2 + 1.5 * len(names)) as figure:
        heights = [3 if name == "D" else 2 for name in names]
        panels = figure.subplots(len(names), height_ratios=heights)
        _draw_panels(dict(zip(names, panels, strict=True)), run)
        panels[0].set_title(title, loc="left")
    return figure


def overview_png(run: Measured) -> bytes:
    """Return a PNG of the final lattice, beside the run's time series if it has samples."""
    names = _quantities_of(run.model) if len(run.t) else ()
    size = (8.4, 3 + len(names) / 2) if names else (4, 4)
    with new_figure(*size) as figure, io.BytesIO() as png:
        panels = figure.subplot_mosaic([["lattice", name] for name in names] or [["lattice"]])
        draw_lattice(picture := panels.pop("lattice"), run.lattice)
        add_legend(picture, run.lattice, run.model.rule)
        if panels:
            _draw_panels(panels, run)
        figure.savefig(png, format="png", dpi=110)
        return png.getvalue()


def _quantities_of(model: Model) -> tuple[str, ...]:
    """Return the quantities to plot. On a torus the outflow and the density never change."""
    return _QUANTITIES if model.is_open else _QUANTITIES[:2]


def _draw_panels(panels: dict[str, Axes], run: Measured) -> None:
    """Draw each named quantity of `run` into its axes. All share the time axis of the last."""
    cycles = run.t / run.model.cycle
    for name, axes in panels.items():
        if name == "D":
            _draw_distances(axes, cycles, run)
        elif name == "outflow":
            _draw_outflow(axes, cycles, run)
        elif name == "velocity":
            _draw_curve(axes, cycles, run.velocity, _BLACK)
            axes.axhline(1, color="0.6", linewidth=0.6, linestyle="--", zorder=0)
        else:
            _draw_curve(axes, cycles, run.cars / run.model.cells, _BLACK)
        axes.set_ylabel("distance from\nfree flow" if name == "D" else name)
    *upper, lowest = panels.values()
    lowest.set_xlabel(f"time (cycles of {run.model.cycle:,} steps)")
    for axes in upper:
        axes.sharex(lowest)
        axes.tick_params(labelbottom=False)


def _draw_distances(axes: Axes, cycles: Floats, run: Measured) -> None:
    logarithmic = run.D.any()
    for values, colour, label, width in [
        (run.D, _BLACK, "$D$", 2.2),
        (run.D_perp, _GREEN, r"$D_\perp$", 1.0),
        (run.D_parallel, _PURPLE, r"$D_\parallel$", 1.0),
    ]:
        shown = np.where(values > 0, values, np.nan) if logarithmic else values
        _draw_curve(axes, cycles, shown, colour, label, width)
    axes.set_yscale("log" if logarithmic else "linear")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1.2)


def _draw_outflow(axes: Axes, cycles: Floats, run: Measured) -> None:
    _draw_curve(axes, cycles, run.outflow, _BLACK, width=0.7)
    if (inflow := run.model.inflow) is not None:
        label = r"$\dfrac{\alpha}{1 + 2 \alpha}$"
        axes.axhline(
            float(light_traffic_outflow(inflow)), color=_GREEN, linestyle="--", label=label
        )
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1.2)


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
