"""Pictures of a lattice. Row 0 is at the top, so H cars drive to the right and V cars down."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from bml._util.arrays import Cells, Floats
from bml.figures.style import BLUE, FONT_SIZE, VERMILION, model_label, one_panel, save_figure
from bml.model import Model
from bml.model.lattice import H_CAR, V_CAR, as_lattice

_LARGEST_WITH_ARROWS = 64
_MOST_PIXELS = 1024
_THINNEST = 16
_ARROW = np.array([(-0.38, -0.38), (0.44, 0.0), (-0.38, 0.38)])


def draw_lattice(axes: Axes, lattice: Cells) -> None:
    """Draw H cars blue and V cars vermilion: as arrowheads if there is room, else as pixels."""
    size = max(lattice.shape)
    if size <= _LARGEST_WITH_ARROWS:
        _draw_arrows(axes, lattice)
    else:
        block = block_side(size, _MOST_PIXELS)
        pixels = shade(*block_densities(lattice, block))
        bottom, right = (side * block - 0.5 for side in pixels.shape[:2])
        axes.imshow(pixels, extent=(-0.5, right, bottom, -0.5), interpolation="antialiased")
    frame_lattice(axes, lattice.shape)


def frame_lattice(axes: Axes, shape: tuple[int, ...]) -> None:
    """Set the limits and the labels. A thin lattice is stretched, or it would be only a line."""
    rows, columns = shape
    slope = float(np.clip(rows / columns, 1 / _THINNEST, _THINNEST))
    axes.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5), aspect=slope * columns / rows)
    axes.set(xlabel="column $j$", ylabel="row $i$")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def add_species_legend(axes: Axes) -> None:
    """Name the two colours, above the top right corner."""
    cars = [
        Line2D([], [], linestyle="", marker=marker, markersize=6, color=colour, label=label)
        for marker, colour, label in [(">", BLUE, "H"), ("v", VERMILION, "V")]
    ]
    axes.legend(
        handles=cars,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=2,
        borderaxespad=0,
        handletextpad=0,
        columnspacing=0.5,
    )


def show(lattice: ArrayLike, *, ax: Axes | None = None) -> Figure:
    """Draw a lattice. H cars are blue and drive right, and V cars are vermilion and drive down.

    Args:
        lattice: The cells, such as a result of `random_lattice` or the `lattice` of a `Run`.
        ax: Matplotlib axes to draw into. By default a new figure is made.

    Returns:
        A Matplotlib figure. A notebook displays it when it is the last line of a cell. In a
        script, call its `show()` to open a window, or its `savefig(path)`.

    Examples:
        >>> bml.show(bml.random_lattice(32, 0.3)).savefig("start.png")
    """
    cells = as_lattice(lattice)
    rows, columns = cells.shape
    with one_panel(ax, 6.2, min(6.2, 1.2 + 5.4 * rows / columns)) as (figure, axes):
        draw_lattice(axes, cells)
        add_species_legend(axes)
    return figure


def save_picture(path: Path, lattice: Cells, time: int) -> None:
    figure, title = show(lattice), f"{model_label(Model(lattice.shape))}, $t$ = {time:,}"
    figure.axes[0].set_title(title, loc="left", fontsize=FONT_SIZE)
    save_figure(figure, path)


def block_side(size: int, most_pixels: int) -> int:
    """The side of the smallest square of cells per pixel that keeps within `most_pixels`."""
    return -(-size // most_pixels)


def block_densities(lattice: Cells, block: int) -> tuple[Floats, Floats]:
    """Return the H and V densities in squares of side `block`, cut short at the far edges."""
    tops, starts = (np.arange(0, side, block) for side in lattice.shape)
    sides = np.diff(starts, append=lattice.shape[1])
    densities = np.empty((2, len(tops), len(starts)))
    for row, first in enumerate(tops):
        strip = lattice[first : first + block]
        for density, species in zip(densities, (H_CAR, V_CAR), strict=True):
            cars = np.add.reduceat((strip == species).sum(axis=0, dtype=np.int32), starts)
            density[row] = cars / (sides * len(strip))
    return densities[0], densities[1]


def shade(h_density: Floats, v_density: Floats) -> Cells:
    """Return RGB bytes in which the hue shows the mix of species, and the depth their density."""
    # The depth goes as the square root of the density, or dilute traffic would be nearly white.
    scale = 1 / np.sqrt(np.maximum(h_density + v_density, 1e-12))
    pixels = np.empty((*scale.shape, 3), np.uint8)
    for channel, (h_colour, v_colour) in enumerate(
        zip(to_rgb(BLUE), to_rgb(VERMILION), strict=True)
    ):
        ink = scale * (h_density * (1 - h_colour) + v_density * (1 - v_colour))
        pixels[..., channel] = np.rint(255 * (1 - ink))
    return pixels


def _draw_arrows(axes: Axes, lattice: Cells) -> None:
    for species, colour, arrow in (H_CAR, BLUE, _ARROW), (V_CAR, VERMILION, _ARROW[:, ::-1]):
        centres = np.argwhere(lattice == species)[:, np.newaxis, ::-1]
        axes.add_collection(PolyCollection(list(centres + arrow), facecolors=colour, linewidths=0))
    across, down = (np.arange(side + 1) - 0.5 for side in lattice.shape)
    for draw, lines, length in (axes.hlines, across, down[-1]), (axes.vlines, down, across[-1]):
        draw(lines, -0.5, length, colors="0.88", linewidths=0.4, zorder=0)
