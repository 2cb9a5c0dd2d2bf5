"""All that is kept of some instances of one point: sums by time, and a short row for each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bml.sweeps.parameters import Instances, Point
from bml.sweeps.statistics import sums
from bml.sweeps.statistics.means import ensemble_means
from bml.sweeps.statistics.sums import Sums
from bml.sweeps.statistics.variables import VARIABLES, by_instance, row_type

Rows = NDArray[Any]


@dataclass(frozen=True, eq=False)
class EnsembleSums:
    """Never changed in place, so Ctrl-C cannot leave one half added."""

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
        return EnsembleSums(sums.added(self.sums, other.sums), self.row_groups + other.row_groups)

    @cached_property
    def rows(self) -> Rows:
        """The rows in order of instance."""
        groups = sorted(self.row_groups, key=lambda rows: rows["instance"][:1].tolist())
        # NumPy copies records field by field, and holds the GIL meanwhile.
        rows = np.concatenate([rows.view(np.uint8) for rows in groups]).view(groups[0].dtype)
        numbers = rows["instance"]
        return rows if (numbers[1:] > numbers[:-1]).all() else rows.take(np.argsort(numbers))


class Labelled(NamedTuple):
    """A variable in the form that xarray and netCDF take."""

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
    }


def missing_ranges(rows: Rows, wanted: int) -> list[Instances]:
    """The instances below `wanted` that sorted `rows` lack."""
    done = rows["instance"]
    edges = np.concatenate([[-1], done[done < wanted], [wanted]])
    return [range(edges[gap] + 1, edges[gap + 1]) for gap in np.flatnonzero(np.diff(edges) > 1)]
