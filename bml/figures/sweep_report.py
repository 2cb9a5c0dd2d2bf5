"""The figures and the tables of a sweep, by name. `bml plot` writes them all."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import pandas as pd
from matplotlib.figure import Figure

from bml._util.atomic import atomic_path
from bml._util.errors import InputValueError
from bml.analysis import Fit, NoFit, critical_density, fit_relaxation
from bml.analysis.avalanches import SPACING, PowerLaw, checked_range
from bml.analysis.coordinates import COORDINATES, Coordinates, coordinates_of, in_use, select_rows
from bml.analysis.grouping import table_of
from bml.analysis.relaxation import Window, checked_options
from bml.figures import ensembles, histograms, summaries
from bml.figures.avalanches import Distributions, distribution_figure
from bml.figures.curves import Curves
from bml.figures.panels import LayoutOptions
from bml.model.parameters import AXES, OPTIONAL_AXES, among, as_columns

if TYPE_CHECKING:
    import xarray as xr

FIGURES_WITH_FITS = ("perp", "relaxation")

_FIT_COLUMNS = [
    *("size", "density", "instances", "tau", "tau_error", "gamma", "gamma_error", "amplitude"),
    *("window_first", "window_last", "reason", "tau_low", "tau_high"),
    *("tau_window_low", "tau_window_high", "left_out", "note", "rows", "columns"),
]


class SweepResult(Protocol):
    """What is drawn of a `Sweep`, which imports this module to plot itself."""

    summary: pd.DataFrame
    parameters: dict[str, Any]

    def point(self, size: tuple[int, int], density: float, **others: Any) -> "xr.Dataset": ...


class SweepReport:
    """The selected points of a sweep. They are read only if a figure or a table needs them."""

    def __init__(
        self,
        sweep: SweepResult,
        selection: Mapping[str, object],
        layout: LayoutOptions,
        relaxation: tuple[float | None, Window] | None = None,
        power_laws: Mapping[str, object] | None = None,
    ) -> None:
        """`relaxation` holds the gamma and the window of the fits. Without it, none is made."""
        if layout.colour_by not in (None, *COORDINATES):
            raise InputValueError(
                f"cannot colour by {layout.colour_by!r}; use one of {', '.join(COORDINATES)}"
            )
        self._sweep, self.parameters = sweep, sweep.parameters
        everything = [coordinates_of(row) for row in sweep.summary.to_dict("records")]
        self.layout = layout._replace(named=in_use(everything))
        self._relaxation = relaxation and checked_options(*relaxation)
        self._ranges = {name: checked_range(name, x) for name, x in (power_laws or {}).items()}
        if self._ranges and "stalls" not in self.parameters:
            raise InputValueError("a power law is fitted to avalanches, and this sweep has none")
        self.summary = select_rows(sweep.summary, selection)
        self.finished = self.summary[self.summary["instances"] > 0]
        if self.finished.empty:
            raise InputValueError("no instance of these points has finished yet")

    @cached_property
    def curves(self) -> list[Curves]:
        if self._relaxation is None:
            return [Curves.of(point) for point in self._points()]
        gamma, window = self._relaxation
        return [Curves.of(p, fit_relaxation(p, gamma=gamma, window=window)) for p in self._points()]

    @cached_property
    def distributions(self) -> list[Distributions]:
        if "stalls" not in self.parameters:
            return []
        return [Distributions.of(point, self._ranges) for point in self._points()]

    @cached_property
    def critical(self) -> pd.DataFrame:
        return critical_density(self)

    def fit_table(self) -> pd.DataFrame:
        table = table_of(map(_fit_row, self.curves))
        axes = [k for k in AXES if k not in _FIT_COLUMNS and (k in table or k not in OPTIONAL_AXES)]
        return table.reindex(columns=[*_FIT_COLUMNS, *axes])

    def avalanche_table(self) -> pd.DataFrame:
        return table_of(map(_avalanche_row, self.distributions))

    def figure(self, name: str) -> Figure:
        if not isinstance(name, str) or name not in FIGURES:
            raise InputValueError(f"there is no figure {name!r}; choose from {', '.join(FIGURES)}")
        draw, needs = FIGURES[name]
        if (figure := draw(self)) is None:
            raise InputValueError(f"the figure '{name}' would be empty, since it needs {needs}")
        return figure

    def write(self, out: Path) -> list[Path]:
        """Files that an earlier call wrote are replaced or removed, lest they pass for ours."""
        out.mkdir(parents=True, exist_ok=True)
        files = []
        tables = {"fits.csv": self.fit_table(), "avalanche_means.csv": self.avalanche_table()}
        for name, table in tables.items():
            if table.empty:
                (out / name).unlink(missing_ok=True)
                continue
            with atomic_path(out / name) as partial:
                table.to_csv(partial, index=False)
            files.append(out / name)
        for name, kind in FIGURES.items():
            if figure := kind.draw(self):
                files += ensembles.save_png_and_pdf(figure, out / name)
            else:
                for suffix in ".png", ".pdf":
                    (out / name).with_suffix(suffix).unlink(missing_ok=True)
        return files

    def _points(self) -> Iterator["xr.Dataset"]:
        for row in self.finished.to_dict("records"):
            yield self._sweep.point(**coordinates_of(row))


class FigureKind(NamedTuple):
    draw: Callable[[SweepReport], Figure | None]
    needs: str


def _series(name: str, needs: str) -> FigureKind:
    return FigureKind(lambda r: ensembles.series_figure(r.curves, name, r.layout), needs)


def _of_curves(
    draw: Callable[[list[Curves], LayoutOptions], Figure | None], needs: str
) -> FigureKind:
    return FigureKind(lambda r: draw(r.curves, r.layout), needs)


def _steady(against: str) -> FigureKind:
    needs = f"noise or open edges, and several values of {against}"
    return FigureKind(lambda r: summaries.steady_figure(r.finished, against, r.layout), needs)


def _distribution(name: str) -> FigureKind:
    needs = "a sweep with stalls, in which some run reaches free flow"
    return FigureKind(lambda r: distribution_figure(r.distributions, name, r.layout), needs)


FIGURES = {
    "distance": _series("D", "a D above zero after the start"),
    "parallel": _series("D_parallel", "a D_parallel above zero after the start"),
    "perp": _series("D_perp", "a D_perp above zero after the start"),
    "velocity": _series("velocity", "two samples"),
    "settling": _of_curves(ensembles.settling_figure, "a torus without noise"),
    "settling_times": _of_curves(histograms.settling_times_figure, "a run that reaches free flow"),
    "final_velocity": _of_curves(histograms.final_velocity_figure, "two samples"),
    "relaxation": _of_curves(
        ensembles.relaxation_figure, "a point with a fit; bml.fit_relaxation says why one has none"
    ),
    "outcomes": FigureKind(lambda r: summaries.outcomes_figure(r.finished, r.layout), "a torus"),
    "transition": FigureKind(
        lambda r: summaries.transition_figure(r.finished, r.critical, r.layout),
        "a torus and two samples",
    ),
    "periods": _of_curves(ensembles.periods_figure, "a periodic run"),
    **{f"steady_{name}": _steady(name) for name in AXES},
    "inflow": FigureKind(lambda r: summaries.inflow_figure(r.finished, r.layout), "open edges"),
    "outflow": _series("outflow", "open edges"),
    "car_density": _series("car_density", "open edges"),
    **{name: _distribution(name) for name in SPACING},
}


def _labels(point: Coordinates) -> dict[str, Any]:
    rows, columns = point["size"]
    shape = {"size": max(rows, columns), "rows": rows, "columns": columns}
    return shape | as_columns(among(AXES, point))


def _fit_row(curves: Curves) -> dict[str, Any]:
    fit = curves.fit
    row: dict[str, Any] = {"reason": fit.reason if isinstance(fit, NoFit) else "", "note": ""}
    if isinstance(fit, Fit):
        row |= asdict(fit)
        row["window_first"], row["window_last"] = fit.window
        row["tau_low"], row["tau_high"] = fit.tau_interval
        row["tau_window_low"], row["tau_window_high"] = fit.tau_window_range or (None, None)
    return row | _labels(curves.coordinates) | {"instances": len(curves.final_velocities)}


def _avalanche_row(point: Distributions) -> dict[str, Any]:
    row = _labels(point.coordinates) | point.means._asdict()
    for name, law in point.laws.items():
        parts = ["exponent", "exponent_error", "first", "last", "reason"]
        values = [*law[:4], ""] if isinstance(law, PowerLaw) else [*[float("nan")] * 4, law.reason]
        row |= {f"{name}_{part}": value for part, value in zip(parts, values, strict=True)}
    return row
