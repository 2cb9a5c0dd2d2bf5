"""The stored results of some runs of one point: sums at each time, and a record for each run."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bml.sweeps.parameters import Instances, Point
from bml.sweeps.statistics import sums
from bml.sweeps.statistics.means import ensemble_means
from bml.sweeps.statistics.observed import common_type
from bml.sweeps.statistics.sums import Sums
from bml.sweeps.statistics.variables import VARIABLES, by_instance, row_type

Rows = NDArray[Any]


@dataclass(frozen=True, eq=False)
class EnsembleSums:
    """The results of some runs of a point: exact sums at each time, and a record for each run.

    The object is immutable, so Ctrl-C cannot leave an addition half done.
    """

    sums: Sums
    row_groups: tuple[Rows, ...]

    @classmethod
    def empty(cls, point: Point) -> "EnsembleSums":
        nothing = sums.zeros(min(2, point.samples), sums.moments(point.model))
        return cls(nothing, (np.zeros(0, row_type(point)),))

    def __len__(self) -> int:
        return sum(map(len, self.row_groups))

    def __add__(self, other: "EnsembleSums") -> "EnsembleSums":
        if not self or not other:
            return self or other
        require_alike(self, other)
        return EnsembleSums(sums.added(self.sums, other.sums), self.row_groups + other.row_groups)

    @cached_property
    def rows(self) -> Rows:
        """The record of each run, as one structured array sorted by instance number."""
        groups = sorted(self.row_groups, key=lambda rows: rows["instance"][:1].tolist())
        # NumPy copies records field by field, and holds the GIL meanwhile.
        dtype = reduce(common_type, {rows.dtype for rows in groups})
        as_bytes = [rows.astype(dtype, copy=False).view(np.uint8) for rows in groups]
        rows = np.concatenate(as_bytes).view(dtype)
        numbers = rows["instance"]
        return rows if (numbers[1:] > numbers[:-1]).all() else rows.take(np.argsort(numbers))


def require_alike(one: EnsembleSums, other: EnsembleSums) -> None:
    """Raise an error if an observed value has different shapes in `one` and `other`."""
    if one and other:
        common_type(one.row_groups[0].dtype, other.row_groups[0].dtype)


class Labelled(NamedTuple):
    """An array with its dimension names and attributes, as xarray and netCDF need them."""

    dimensions: tuple[str, ...]
    values: NDArray[Any]
    attributes: dict[str, str]


def labelled(point: Point, ensemble: EnsembleSums, *, with_means: bool) -> dict[str, Labelled]:
    arrays = {name: ensemble.rows[name] for name in by_instance(point)}
    arrays["t_mark"] = point.schedule.time_of(point.marks)
    if with_means:
        arrays["t"] = point.schedule.times(0, point.samples)
        arrays |= ensemble_means(point, ensemble.sums, len(ensemble))
    return {
        name: Labelled(
            v.dimensions, np.array(v.show(arrays[name]), order="C"), {"long_name": v.meaning}
        )
        for name, v in VARIABLES.items()
        if name in arrays
    } | _observed(point, ensemble.rows)


def _observed(point: Point, rows: Rows) -> dict[str, Labelled]:
    if not point.observers:
        return {}
    times = np.array(point.observers.times(point.model))
    found = {"t_observed": Labelled(("t_observed",), times, {"long_name": "time in steps"})}
    for name in point.observers.value_names(rows.dtype.names):
        axes = (f"{name}_axis{k}" for k in range(rows[name].ndim - 2))
        found[name] = Labelled(("instance", "t_observed", *axes), rows[name].copy(), {})
    return found


def missing_ranges(rows: Rows, wanted: int) -> list[Instances]:
    """Return the ranges of instance numbers below `wanted` that the sorted `rows` do not hold."""
    done = rows["instance"]
    edges = np.concatenate([[-1], done[done < wanted], [wanted]])
    return [range(edges[gap] + 1, edges[gap + 1]) for gap in np.flatnonzero(np.diff(edges) > 1)]
