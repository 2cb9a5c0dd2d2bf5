"""Thins a point's ensemble means for plotting, and draws them against time."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import ColorType

from bml._util.arrays import Flags, Floats
from bml.analysis import Fit, NoFit
from bml.analysis.coordinates import Coordinates, coordinates_of
from bml.analysis.ensemble_tests import mean_and_sem
from bml.analysis.relaxation import nearest_samples
from bml.analysis.selection import tells_free_flow
from bml.model.model import Model, model_of
from bml.model.parameters import PARAMETERS

if TYPE_CHECKING:
    import xarray as xr

LABELS = {
    "D": "$D$",
    "D_parallel": r"$D_\parallel$",
    "D_perp": r"$D_\perp$",
    "velocity": "velocity",
    "outflow": "outflow",
    "car_density": "density of cars",
}
TIME_LABEL = "$t$ (cycles)"
DENSITY_LABEL = PARAMETERS["density"].label
DISTANCES = ("D", "D_parallel", "D_perp")
FIT_STYLE: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}

_MOST_SAMPLES = 800


@dataclass(frozen=True)
class Curves:
    """The data that figures need from a sweep point, thinned so that all points fit in memory."""

    model: Model
    coordinates: Coordinates
    cycles: Floats
    series: dict[str, Floats]
    cycles_to_free_flow: Floats
    """The cycles that each run took to reach free flow, or infinity if it did not."""
    tells_free_flow: bool
    final_velocities: Floats
    fit: Fit | NoFit | None
    periods: Floats
    """The period and the velocity of each periodic run."""
    cycles_to_settle: Floats
    """The cycles that each run took to reach free flow or a jam, or NaN if it did neither.

    It is empty if the times of a rule's runs are unknown.
    """
    observed: dict[str, Floats]
    """For each observed number, the times in cycles, the means and their standard errors."""

    @property
    def density(self) -> float:
        return float(self.coordinates["density"])

    @classmethod
    def of(cls, point: "xr.Dataset", fit: Fit | NoFit | None = None) -> "Curves":
        model = model_of(point.attrs)
        t, kept = point["t"].to_numpy() / model.cycle, np.zeros(1, np.int64)
        if len(t) > 1:
            kept = np.union1d(
                kept, nearest_samples(t, np.geomspace(t[1], t[-1], _MOST_SAMPLES - 1))
            )
        names = [name + suffix for name in LABELS if name in point for suffix in ("", "_sem")]
        flowing = point["settled_at"].where(point["outcome"] == "free-flow").fillna(np.inf)
        settled_at = point["settled_at"].to_numpy()
        periods = np.column_stack([point["period"], point["period_velocity"]])
        return cls(
            model,
            coordinates_of(point.attrs),
            t[kept],
            {name: point[name].to_numpy()[kept] for name in names},
            flowing.to_numpy() / model.cycle,
            tells_free_flow(point),
            point["final_velocity"].to_numpy(),
            fit,
            periods[~np.isnan(periods[:, 0])],
            np.zeros(0) if model.rule and _lacks_times(point) else settled_at / model.cycle,
            {
                str(name): _means_by_time(values, model.cycle)
                for name, values in point.items()
                if values.dims == ("instance", "t_observed")
            },
        )

    def visible(self, name: str) -> Flags:
        """Flag the samples of the series `name` that can be drawn, as a log axis cannot show 0."""
        mean = self.series.get(name, np.full(len(self.cycles), np.nan))
        return (self.cycles > 0) & (mean > 0 if name in DISTANCES else np.isfinite(mean))


def _lacks_times(point: "xr.Dataset") -> bool:
    """Whether only some of a rule's runs were timed, as earlier versions timed none."""
    is_untimed_jam = (point["outcome"] == "jammed") & point["settled_at"].isnull()
    return bool(is_untimed_jam.any() or (point["decided"] != point["decided"].max()).any())


def _means_by_time(values: "xr.DataArray", cycle: int) -> Floats:
    means, errors = np.transpose([mean_and_sem(runs) for runs in values.to_numpy().astype(float).T])
    return np.array([values["t_observed"] / cycle, means, errors])


def draw_series(axes: Axes, curves: Curves, name: str, colour: ColorType) -> None:
    """Draw a mean with a band of one standard error, against the logarithm of time."""
    if not (shown := curves.visible(name)).any():
        return
    mean, error = (np.where(shown, curves.series[name + end], np.nan) for end in ("", "_sem"))
    if not axes.lines:
        axes.set(xscale="log", yscale="log" if name in DISTANCES else "linear")
        axes.minorticks_off()
    axes.plot(curves.cycles, mean, color=colour, marker="o" if shown.sum() == 1 else "")
    # When one run is left the error equals the mean, and the band would reach down for ever.
    lower = np.maximum(mean - error, mean / 3) if name in DISTANCES else mean - error
    axes.fill_between(curves.cycles, lower, mean + error, color=colour, alpha=0.25, linewidth=0)


def draw_fit(axes: Axes, fit: Fit) -> None:
    t = np.geomspace(*fit.window, 100)
    axes.plot(t, fit(t), **FIT_STYLE)
