"""Makes the figures and tables of a sweep for `Sweep.plot` and `bml plot`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import pandas as pd
from matplotlib.figure import Figure

from bml._util.errors import InputValueError
from bml._util.spreadsheets import csv_text
from bml.analysis import Fit, NoFit, critical_density, fit_relaxation
from bml.analysis.avalanches import SPACING, PowerLaw, checked_range
from bml.analysis.coordinates import (
    Coordinates,
    coordinates_of,
    in_use,
    names_of,
    select_rows,
    varying,
)
from bml.analysis.grouping import observed_numbers, table_of
from bml.analysis.relaxation import Window, checked_options
from bml.figures import ensembles, histograms, summaries
from bml.figures.avalanches import Distributions, distribution_figure
from bml.figures.curves import Curves
from bml.figures.heat_map import heat_map
from bml.figures.panels import LayoutOptions, TooFewPointsError
from bml.model.model import rule_labels
from bml.model.parameters import AXES, OPTIONAL_AXES, among, as_columns

if TYPE_CHECKING:
    import xarray as xr

Against = str | Sequence[str] | None
"""The x axis of a figure, or the two axes of a heat map."""

FIGURES_WITH_FITS = ("perp", "relaxation", "tau", "gamma", "amplitude")

_TABLES = "fits.csv", "avalanche_means.csv"
_DERIVED_COLUMNS = "tau", "gamma", "amplitude", "p_free", "p_c"
_FIT_COLUMNS = [
    *("size", "density", "instances", "tau", "tau_error", "gamma", "gamma_error", "amplitude"),
    *("window_first", "window_last", "reason", "tau_low", "tau_high"),
    *("tau_window_low", "tau_window_high", "left_out", "note", "rows", "columns"),
]


class SweepResult(Protocol):
    """The parts of a `Sweep` that the figures use. Importing `Sweep` here would be circular."""

    summary: pd.DataFrame
    parameters: dict[str, Any]

    def point(self, size: tuple[int, int], density: float, **others: Any) -> "xr.Dataset": ...


class SweepReport:
    """The figures and tables of a sweep's selected points, each of which is read on demand."""

    def __init__(
        self,
        sweep: SweepResult,
        selection: Mapping[str, object],
        layout: LayoutOptions,
        relaxation: tuple[float | None, Window] | None = None,
        power_laws: Mapping[str, object] | None = None,
    ) -> None:
        """Select the points to report. `relaxation` is (gamma, window), or None for no fits."""
        self._sweep, self.parameters = sweep, sweep.parameters
        everything = [coordinates_of(row) for row in sweep.summary.to_dict("records")]
        self.layout, self._names = layout._replace(named=in_use(everything)), names_of(everything)
        if layout.colour_by not in (None, *self._names):
            raise InputValueError(
                f"cannot colour by {layout.colour_by!r}; use one of {', '.join(self._names)}"
            )
        self._figures = FIGURES | _own_figures(sweep, everything)
        self._relaxation = relaxation and checked_options(*relaxation)
        self._ranges = {name: checked_range(name, x) for name, x in (power_laws or {}).items()}
        if self._ranges and "stalls" not in self.parameters:
            raise InputValueError("a power law is fitted to avalanches, and this sweep has none")
        self.summary = select_rows(sweep.summary, selection)
        self.finished: pd.DataFrame = self.summary[self.summary["instances"] > 0]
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
        rules = dict.fromkeys(name for curves in self.curves for name in rule_labels(curves.model))
        return table.reindex(columns=[*_FIT_COLUMNS, *axes, *rules])

    def avalanche_table(self) -> pd.DataFrame:
        return table_of(map(_avalanche_row, self.distributions))

    def figure(self, name: str, against: Against = None) -> Figure:
        """Draw the figure `name`, or else the table column `name` against one parameter or two."""
        columns = [*self.finished.select_dtypes(["number", "boolean"]), *_DERIVED_COLUMNS]
        if isinstance(name, str) and name in self._figures and not (against and name in columns):
            if against:
                raise InputValueError(f"the figure '{name}' has its own x axis; leave out against")
            figure, needs = self._figures[name].draw(self), self._figures[name].needs
        elif isinstance(name, str) and name in columns:
            figure, needs = self._column_figure(name, against), "a point with that value"
        else:
            raise InputValueError(
                f"there is no figure {name!r}; choose from {', '.join(self._figures)}, or name "
                f"{', '.join(_DERIVED_COLUMNS)} or a column of the summary"
            )
        if figure is None:
            raise InputValueError(f"the figure '{name}' would be empty, since it needs {needs}")
        return figure

    def _column_figure(self, name: str, against: Against) -> Figure | None:
        axes = _axes_of(against)
        if axes == ["time"] and name in observed_numbers(self):
            return ensembles.observed_figure(self.curves, name, self.layout)
        if unknown := [axis for axis in axes if axis not in self._names]:
            raise InputValueError(
                f"cannot draw {name} against {unknown[0]!r}; use one of {', '.join(self._names)}"
            )
        if name in ("p_free", "p_c"):
            table, axes = self.critical, axes or ["size"]
        else:
            table = self.finished if name in self.finished else self.fit_table()
        if len(axes) == 2:
            return heat_map(table, name, (axes[0], axes[1]), self.layout)
        return summaries.column_figure(table, name, axes[0] if axes else None, self.layout)

    @property
    def usual_files(self) -> list[str]:
        """The names of all files that `write` makes without being asked, if they apply."""
        return [*_TABLES, *(name + end for name in self._figures for end in (".png", ".pdf"))]

    def write_figures(self, out: Path, names: Sequence[str], against: Against = None) -> list[str]:
        """Write the figures or columns `names` into the folder `out`, and return the file names."""
        files = []
        for name in dict.fromkeys(names):
            stem = f"{name}_by_{'_and_'.join(_axes_of(against))}" if against else name
            paths = ensembles.save_png_and_pdf(self.figure(name, against), out / stem)
            files += [path.name for path in paths]
        return files

    def write(self, out: Path, columns: Sequence[str] = (), against: Against = None) -> list[str]:
        """Write the tables, the usual figures and one for each of `columns`. Return the names.

        `out` is an empty folder. A usual figure that would hold a single dot is left out.
        """
        asked, files = self.write_figures(out, columns, against), []
        self.layout = self.layout._replace(fewest_points=2)
        for name, table in zip(_TABLES, (self.fit_table(), self.avalanche_table()), strict=True):
            if not table.empty:
                (out / name).write_bytes(csv_text(table).encode())
                files.append(name)
        for name, kind in self._figures.items():
            with suppress(TooFewPointsError):
                if f"{name}.png" not in asked and (figure := kind.draw(self)):
                    files += [path.name for path in ensembles.save_png_and_pdf(figure, out / name)]
        return files + asked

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


def _late(against: str) -> FigureKind:
    needs = f"noise, open edges or a rule, and several values of {against}"
    return FigureKind(lambda r: summaries.late_figure(r.finished, against, r.layout), needs)


def _distribution(name: str) -> FigureKind:
    needs = "a sweep with stalls, in which some run reaches free flow"
    return FigureKind(lambda r: distribution_figure(r.distributions, name, r.layout), needs)


FIGURES = {
    "distance": _series("D", "a D above zero after the start"),
    "parallel": _series("D_parallel", "a D_parallel above zero after the start"),
    "perp": _series("D_perp", "a D_perp above zero after the start"),
    "velocity": _series("velocity", "two samples"),
    "settling": _of_curves(
        ensembles.settling_figure, "a torus without noise, or a rule with a free_velocity"
    ),
    "settling_times": _of_curves(histograms.settling_times_figure, "a run that reaches free flow"),
    "survival": _of_curves(ensembles.survival_figure, "a run that settles"),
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
    **{f"late_{name}": _late(name) for name in AXES},
    "inflow": FigureKind(lambda r: summaries.inflow_figure(r.finished, r.layout), "open edges"),
    "outflow": _series("outflow", "open edges"),
    "car_density": _series("car_density", "open edges"),
    **{name: _distribution(name) for name in SPACING},
}


def _own_figures(sweep: SweepResult, points: list[Coordinates]) -> dict[str, FigureKind]:
    """Return a sweep's extra figures: one for each varied rule field and each observed number."""
    fields = [name for name in varying(points) if name not in ("size", *AXES, "rule")]
    figures = {f"late_{name}": _late(name) for name in fields}
    for name in observed_numbers(sweep):
        against = "time" if sweep.parameters["observe_at"][1:] else None
        draw = partial(SweepReport._column_figure, name=name, against=against)
        figures[f"observed_{name}"] = FigureKind(draw, "finite values")
    return figures


def _axes_of(against: Against) -> list[str]:
    if not against:
        return []
    axes = list(against) if isinstance(against, list | tuple) else [str(against)]
    if len(axes) > 2 or (len(axes) == 2 and axes[0] == axes[1]):
        raise InputValueError(f"draw against one parameter, or two different ones, not {against!r}")
    return axes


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
    row |= _labels(curves.coordinates) | rule_labels(curves.model)
    return row | {"instances": len(curves.final_velocities)}


def _avalanche_row(point: Distributions) -> dict[str, Any]:
    row = _labels(point.coordinates) | point.means._asdict()
    for name, law in point.laws.items():
        parts = ["exponent", "exponent_error", "first", "last", "reason"]
        values = [*law[:4], ""] if isinstance(law, PowerLaw) else [*[float("nan")] * 4, law.reason]
        row |= {f"{name}_{part}": value for part, value in zip(parts, values, strict=True)}
    return row
