"""The `Sweep` class, which gives access to a sweep's results, and `open_sweep`."""

import os
from collections.abc import Callable, Iterator
from copy import deepcopy
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bml._util.checks import is_same_value
from bml._util.errors import InputValueError
from bml.analysis.avalanches import SPACING
from bml.analysis.grouping import observed_numbers, table_of
from bml.analysis.relaxation import PAPER_GAMMA, Window
from bml.model.model import rule_labels, size_argument
from bml.model.parameters import AXES, among, from_table, stated
from bml.model.rule import Rule
from bml.model.traced_rule import checked_rule
from bml.runs.preparation import prepare
from bml.runs.run import Run
from bml.runs.simulation import Simulation
from bml.sweeps.parameters import Point
from bml.sweeps.single_runs import start_of, with_matching_rule
from bml.sweeps.statistics.ensemble_sums import EnsembleSums, labelled, missing_ranges
from bml.sweeps.statistics.summary import SummaryRow, summarise
from bml.sweeps.statistics.variables import attributes
from bml.sweeps.storage.folder import Folder
from bml.sweeps.storage.manifest import Manifest
from bml.sweeps.storage.migration import warn_of_losses
from bml.sweeps.tables import Dimension, SweepTable

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Sweep:
    """The results of a sweep.

    Attributes:
        summary: A row for each point, as in summary.csv.
        parameters: The `cycles`, `seed` and `every` that all points share, and also
            any other setting that is not the default, such as `exact`, `noise` or `observe_at`.
        provenance: An entry for each call that added work, with its time, devices and versions.
        path: The folder, or None for a sweep in memory.

    Examples:
        >>> result = bml.sweep(16, [0.1, 0.2], instances=5, cycles=1)
        >>> len(result.summary), len(result.runs()), len(result.curves())
        (2, 10, 34)
        >>> result.point(16, 0.2)["D_perp"].dims
        ('t',)
    """

    def __init__(
        self,
        manifest: Manifest,
        lines: list[SummaryRow],
        read: Callable[[Point], EnsembleSums],
        path: Path | None,
    ) -> None:
        self.summary = table_of(lines)
        self._settings = manifest.request.settings
        self.parameters: dict[str, Any] = self._settings.stated()
        if any(p.recipe.h_share != self._settings.h_share for p in manifest.request.instances):
            self.parameters.pop("h_share", None)
        if self._settings.observers:
            self.parameters["observe"] = list(self._settings.observers.names)
        self.provenance = deepcopy(manifest.provenance)
        self.path = path
        self._points = {point.name: point for point in manifest.request.instances}
        self._wanted = manifest.request.instances
        self._lines = lines
        self._read = read
        self._seen: set[Point] = set()

    @property
    def complete(self) -> bool:
        """Whether every requested instance has finished."""
        return not any(line["missing"] for line in self._lines)

    def point(self, size: int | tuple[int, int], density: float, **others: Any) -> "xr.Dataset":
        """Return one ensemble: means and standard errors by `t`, and outcomes by `instance`.

        Name any other parameter that the sweep varies, as in `point(64, 0.2, skip=0.01)`. Name a
        rule by the object, as in `rule=Overpasses(0.5)`, or by its name and its fields, as in
        `rule="Overpasses", share=0.5`. Observed values are indexed by `instance` and `t_observed`.

        For tables use `curves` and `runs`. A Dataset's own `to_dataframe` makes a row for every
        combination of its three dimensions, which can be hundreds of millions.
        """
        point = self._named(size, density, others)
        if not (ensemble := self._read(point)):
            raise InputValueError(f"no instance of the point {_as_asked(point)} has finished yet")
        return self._dataset(point, ensemble)

    def run(
        self,
        size: int | tuple[int, int],
        density: float,
        instance: int = 0,
        *,
        backend: str = "auto",
        threads: int | None = None,
        **others: Any,
    ) -> Run:
        """Simulate one run of this sweep again, and return its `Run`.

        Name the point as you would for `point`, as in `run(256, 0.2, instance=3, skip=0.01)`.
        The run has the start, the noise, the length and the samples that it had in the sweep.
        On a torus its D is normalised with the point's density, as the sweep's D is. A folder holds
        no code, so give a rule of your own as the object.
        """
        point = self._named(size, density, others)
        if isinstance(rule := others.get("rule"), Rule):
            point = point.runnable(checked_rule(rule))
        point = point.runnable()
        start = start_of(point, instance, self._wanted[point])
        prepared = prepare(start, point.schedule, backend, threads)
        return Simulation(prepared, None if point.model.is_open else point.density).finish()

    def _named(self, size: object, density: object, others: dict[str, Any]) -> Point:
        """Return the point that the arguments of `Sweep.point` or `Sweep.run` select."""
        given = {name: from_table(name, value) for name, value in among(AXES, others).items()}
        alike = with_matching_rule(self._points.values(), others)
        rules = {point.model.rule for point in alike}
        if len(rules) != 1 and None not in rules:
            known = {repr(point.model.rule) for point in alike or self._points.values()}
            raise InputValueError(f"name one of the sweep's rules: {', '.join(sorted(known))}")
        rule = None if None in rules else rules.pop()
        asked = self._settings.point(size, density=density, rule=rule, **given)
        if "h_share" not in others:
            points = (p for p in self._points.values() if is_same_value(p.density, asked.density))
            shares = {p.recipe.h_share for p in points if _is_near(p, asked, ignoring="h_share")}
            if len(shares) > 1:
                raise InputValueError(
                    f"the sweep has this point with the shares {sorted(shares)} of H cars; "
                    "name one with h_share"
                )
        return self._find(asked)

    def _find(self, asked: Point) -> Point:
        if exact := self._points.get(asked.name):
            return exact
        points = self._points.values()
        if len(near := [p for p in points if _is_near(p, asked)]) == 1:
            return near[0]
        known = ", ".join(map(_as_asked, points))
        raise InputValueError(f"the sweep has no point {_as_asked(asked)}; it has {known}")

    def curves(self) -> pd.DataFrame:
        """Return the means and their standard errors, with a row for each point and time."""
        return table_by(self, "t").whole()

    def runs(self) -> pd.DataFrame:
        """Return how each run ended, with a row for each point and instance."""
        return table_by(self, "instance").whole()

    def avalanches(self) -> pd.DataFrame:
        """Return the `bml.avalanches` table of every run, with its point and instance."""
        return table_by(self, "stall").whole()

    def observations(self) -> pd.DataFrame:
        """Return the observed numbers, with a row for each point, instance and time."""
        return table_by(self, "t_observed").whole()

    def points(self) -> Iterator["xr.Dataset"]:
        """Yield, one at a time, each point that has a finished instance."""
        for point, line in zip(self._points.values(), self._lines, strict=True):
            if line["instances"]:
                yield self._dataset(point, self._read(point))

    def plot(
        self,
        figure: str = "distance",
        *,
        ax: "Axes | None" = None,
        colour_by: str | None = None,
        gamma: float | None = PAPER_GAMMA,
        window: Window = (1, None),
        power_law: tuple[int, int] | None = None,
        against: str | tuple[str, str] | None = None,
        **selection: Any,
    ) -> "Figure":
        """Draw one of the figures of `bml plot`, and return it as a Matplotlib figure.

        `figure` is its name, such as "distance", "final_velocity" or "inflow". Select points with
        a value or a list, as in `plot("perp", size=256, density=[0.1, 0.2])`. `colour_by` names the
        parameter to compare within a panel, and a figure of one panel can be drawn into the axes
        `ax`. `gamma` and `window` are those of `fit_relaxation`. `power_law=(first, last)` fits
        that range of "lost_moves" or "duration". In a script, call the figure's `show()` or
        `savefig(path)`.

        `figure` may also be a column of the summary, an observed name, "tau", "p_free" or "p_c".
        That is drawn `against` a parameter or a field of a rule, as in
        `plot("tau", against="size")`. An observed name can be drawn against "time" too.
        Two parameters give a heat map, as in `plot("late_velocity", against=("density", "skip"))`.
        """
        from bml.figures.panels import LayoutOptions
        from bml.figures.sweep_report import FIGURES_WITH_FITS, SweepReport

        if power_law is not None and figure not in SPACING:
            raise InputValueError(f"power_law is for the figures {' and '.join(SPACING)}")
        relaxation = (gamma, window) if str(figure).startswith(FIGURES_WITH_FITS) else None
        ranges = {} if power_law is None else {figure: power_law}
        layout = LayoutOptions(colour_by, ax)
        return SweepReport(self, selection, layout, relaxation, ranges).figure(figure, against)

    def __repr__(self) -> str:
        instances = sum(line["instances"] for line in self._lines)
        settings = "".join(f"{name}={value!r}, " for name, value in self.parameters.items())
        return (
            f"Sweep(points={len(self._lines)}, instances={instances}, {settings}"
            f"complete={self.complete}, path={self.path and str(self.path)!r})"
        )

    def _repr_html_(self) -> str:
        from bml.sweeps.display import as_html

        return as_html(repr(self), self, self.points())

    def _dataset(self, point: Point, ensemble: EnsembleSums) -> "xr.Dataset":
        import xarray as xr

        if point not in self._seen:
            self._seen.add(point)
            warn_of_losses(point, ensemble)
        return xr.Dataset(labelled(point, ensemble, with_means=True), attrs=attributes(point))


def table_by(result: Sweep, by: Dimension) -> SweepTable:
    if by == "stall" and "stalls" not in result.parameters:
        raise InputValueError("this sweep has no avalanches; make one with stalls=N (--stalls N)")
    points, scalars = result._points.values(), observed_numbers(result)
    if by == "t_observed" and not scalars:
        raise InputValueError(
            "this sweep has observed no numbers; make one with observe= (--observe), and read "
            "arrays with point(...)[name]"
        )
    used = {name for p in points for name in (*stated(p.values), *rule_labels(p.model))}
    rule_columns = list(dict.fromkeys(name for p in points for name in rule_labels(p.model)))
    return SweepTable(result.points(), by, used, rule_columns, scalars)


def _as_asked(point: Point) -> str:
    """Return the arguments that name a point in `Sweep.point`, as text."""
    others = (f", {name}={x:.12g}" for name, x in point.coordinates().items() if name != "density")
    rule = f", rule={point.model.rule}" if point.model.rule else ""
    return f"({size_argument(point.model)}, {point.density:.12g}{''.join(others)}{rule})"


def _is_near(point: Point, asked: Point, ignoring: str = "") -> bool:
    if (point.model.shape, point.model.rule) != (asked.model.shape, asked.model.rule):
        return False
    values = asked.values
    return all(is_same_value(x, values[k]) for k, x in point.values.items() if k != ignoring)


def open_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Read a sweep folder without changing it. The sweep may be partial, or still running.

    Returns:
        A `Sweep`, which reads each point from the folder when it is asked for.

    Raises:
        ValueError: The folder holds no sweep, or one in a newer format.

    Examples:
        >>> _ = bml.sweep(16, 0.1, instances=5, out="runs/a")
        >>> bml.open_sweep("runs/a").complete
        True
    """
    folder = Folder(path)
    manifest = folder.manifest()
    folder.report_strays(manifest.request)
    lines = []
    for point, wanted in manifest.request.instances.items():
        rows = folder.read(point, with_sums=False).ensemble.rows
        lines.append(summarise(point, rows, missing_ranges(rows, wanted)))
    return Sweep(manifest, lines, folder.ensemble, folder.path)
