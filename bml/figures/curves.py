"""Ensemble means against time, cut down to what a figure can show."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from bml._util.arrays import Floats
from bml.analysis import Fit, NoFit
from bml.analysis.relaxation import nearest_samples
from bml.model.model import Model, model_of
from bml.model.parameters import PARAMETERS

if TYPE_CHECKING:
    import xarray as xr

LABELS = {
    "D": "$D$",
    "D_parallel": r"$D_\parallel$",
    "D_perp": r"$D_\perp$",
    "velocity": "velocity",
}
TIME_LABEL = "$t$ (cycles)"
DENSITY_LABEL = PARAMETERS["density"].label

_MOST_SAMPLES = 800


@dataclass(frozen=True)
class Curves:
    """One point of a sweep, small enough that all of them can be held at once."""

    model: Model
    density: float
    cycles: Floats
    series: dict[str, Floats]
    cycles_to_free_flow: Floats
    """For each instance; infinite for those that never get there."""
    fit: Fit | NoFit | None
    periods: Floats
    """The period and the velocity of each periodic run."""

    @classmethod
    def of(cls, point: "xr.Dataset", fit: Fit | NoFit | None = None) -> "Curves":
        model = model_of(point.attrs)
        t, kept = point["t"].to_numpy() / model.cycle, np.zeros(1, np.int64)
        if len(t) > 1:
            kept = np.union1d(
                kept, nearest_samples(t, np.geomspace(t[1], t[-1], _MOST_SAMPLES - 1))
            )
        names = [name + suffix for name in LABELS for suffix in ("", "_sem")]
        flowing = point["settled_at"].where(point["outcome"] == "free-flow").fillna(np.inf)
        periods = np.column_stack([point["period"], point["period_velocity"]])
        return cls(
            model,
            float(point.attrs["density"]),
            t[kept],
            {name: point[name].to_numpy()[kept] for name in names},
            flowing.to_numpy() / model.cycle,
            fit,
            periods[~np.isnan(periods[:, 0])],
        )


def draw_series(axes: Axes, curves: Curves, name: str, colour: ColorType) -> None:
    """Draw a mean with a band of one standard error, against the logarithm of time."""
    mean, error = curves.series[name], curves.series[f"{name}_sem"]
    logarithmic = name != "velocity"
    shown = (curves.cycles > 0) & (mean > 0 if logarithmic else True)
    if not shown.any():
        return
    t, mean, error = curves.cycles, np.where(shown, mean, np.nan), np.where(shown, error, np.nan)
    axes.plot(t, mean, color=colour)
    # When one run is left the error equals the mean, and the band would reach down for ever.
    lower = np.maximum(mean - error, mean / 3) if logarithmic else mean - error
    axes.fill_between(t, lower, mean + error, color=colour, alpha=0.25, linewidth=0)
    axes.set(xscale="log", yscale="log" if logarithmic else "linear")
    axes.minorticks_off()  # Over this many decades they are a blur, and most of the drawing time.


def draw_fit(axes: Axes, fit: Fit) -> None:
    t = np.geomspace(*fit.window, 100)
    axes.plot(t, fit(t), color="black", linestyle="--", linewidth=1)
