"""All that is kept of some instances of one point: sums by time, and a short row for each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bml.sweeps import sums
from bml.sweeps.parameters import Point
from bml.sweeps.sums import Sums

Rows = NDArray[Any]


def row_type(point: Point) -> np.dtype[np.void]:
    return np.dtype(
        [
            ("instance", np.int64),
            ("outcome", np.int64),
            ("settled_at", np.int64),
            ("h_cars", np.int64),
            ("v_cars", np.int64),
            ("final_velocity", np.float64),
            ("d_perp", np.int32, point.marks.shape),  # At most L², which is at most 2**30.
        ]
    )


@dataclass(frozen=True, eq=False)
class Tally:
    """Never changed in place, so Ctrl-C cannot leave one half added."""

    sums: Sums
    row_groups: tuple[Rows, ...]

    @classmethod
    def empty(cls, point: Point) -> "Tally":
        return cls(sums.zeros(min(2, point.samples)), (np.zeros(0, row_type(point)),))

    def __len__(self) -> int:
        return sum(map(len, self.row_groups))

    def __add__(self, other: "Tally") -> "Tally":
        if not self or not other:
            return self or other
        return Tally(sums.added(self.sums, other.sums), self.row_groups + other.row_groups)

    @cached_property
    def rows(self) -> Rows:
        """The rows in order of instance."""
        rows = np.concatenate(self.row_groups)
        return rows.take(np.argsort(rows["instance"]))


def missing_ranges(rows: Rows, wanted: int) -> list[range]:
    """The instances below `wanted` that sorted `rows` lack."""
    done = rows["instance"]
    edges = np.concatenate([[-1], done[done < wanted], [wanted]])
    return [range(edges[gap] + 1, edges[gap + 1]) for gap in np.flatnonzero(np.diff(edges) > 1)]
