"""One look for every figure. The colours are Okabe and Ito's colour-blind-safe palette."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from bml._util.atomic import atomic_path
from bml.model.model import Model, describe_model

BLUE, VERMILION = "#0072B2", "#D55E00"
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")


def model_label(model: Model) -> str:
    return describe_model(model).replace("L", "$L$").replace("x", " × ")


@contextmanager
def new_figure(width: float, height: float) -> Iterator[Figure]:
    """Yield a figure, sized in inches, with the house style in force while it is drawn."""
    with mpl.rc_context():
        mpl.rcParams["axes.prop_cycle"] = mpl.rcsetup.cycler(color=COLOURS)
        mpl.rc("font", size=9)
        mpl.rc("axes", titlesize="medium")
        mpl.rc("legend", frameon=False)
        mpl.rc("lines", linewidth=1.3, markersize=4)
        yield Figure(figsize=(width, height), layout="constrained")


def is_empty(figure: Figure) -> bool:
    lines = (line for axes in figure.axes for line in axes.lines)
    return not any(np.isfinite(line.get_xydata()).all(axis=-1).any() for line in lines)


def save_figure(figure: Figure, path: Path) -> None:
    """Write atomically, in the format that the suffix names."""
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with mpl.rc_context({"pdf.fonttype": 42}), atomic_path(path) as partial:
        figure.savefig(partial, dpi=200)
