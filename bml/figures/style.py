"""The style that all figures share. The colours are Okabe and Ito's colour-blind-safe palette."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bml._util.atomic import atomic_path
from bml._util.errors import InputTypeError
from bml.model.model import Model, describe_model

BLUE, VERMILION = "#0072B2", "#D55E00"
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
FONT_SIZE = 9
DRIFTING: dict[str, Any] = {"ls": "", "marker": "o", "ms": 10, "fillstyle": "none", "c": "black"}
"""The style of the ring drawn around a late mean that is still changing with time."""


class StandaloneFigure(Figure):
    """A figure that a notebook or `show()` can display, although pyplot did not create it."""

    def _repr_png_(self) -> bytes:
        with io.BytesIO() as png:
            self.savefig(png, format="png", dpi=110)
            return png.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window, and wait as `plt.show()` does."""
        import matplotlib.pyplot as plt

        if self.canvas.manager is None or not plt.fignum_exists(self.canvas.manager.num):
            # This is the one way to hand a figure to pyplot that works before Matplotlib 3.11.
            plt.figure(FigureClass=cast("type[Figure]", lambda **_: self))
        plt.show()


def typeset(text: str) -> str:
    """Set one-letter symbols in italics, and write the shape 8x5 with a multiplication sign."""
    text = text.replace("$", r"\$")  # A user's text is no formula.
    return re.sub(r"\b([A-Za-z]) =", r"$\1$ =", re.sub(r"(?<=\d)x(?=\d)", " × ", text))


def model_label(model: Model) -> str:
    return typeset(describe_model(model))


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """Yield a new figure, sized in inches. The project's style applies within the block."""
    with mpl.rc_context():
        mpl.rcParams["axes.prop_cycle"] = mpl.rcsetup.cycler(color=COLOURS)
        mpl.rc("font", size=FONT_SIZE)
        mpl.rc("axes", titlesize="medium")
        mpl.rc("figure", titlesize="medium")
        mpl.rc("legend", frameon=False)
        mpl.rc("lines", linewidth=1.3, markersize=4)
        yield StandaloneFigure(figsize=(width, height), layout="constrained")


@contextmanager
def one_panel(ax: Axes | None, width: float, height: float) -> Iterator[tuple[Figure, Axes]]:
    """Yield the figure of `ax` and `ax` itself, or a new figure and its axes if `ax` is None."""
    if ax is None:
        with new_figure(width, height) as figure:
            yield figure, figure.add_subplot()
    elif isinstance(ax, Axes):
        # The axes may be in a subfigure, whose own `figure` is the whole one.
        yield ax.figure.figure, ax
    else:
        raise InputTypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")


def save_figure(figure: Figure, path: Path) -> None:
    """Save `figure` atomically, in the format that the suffix of `path` names."""
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with mpl.rc_context({"pdf.fonttype": 42}), atomic_path(path) as partial:
        figure.savefig(partial, dpi=200)
