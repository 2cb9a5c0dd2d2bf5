"""Where a segment writes down its share of the measurements."""

from typing import NamedTuple

from bml._util.jit import inline
from bml_backends.numba_cpu.layout import Segment
from bml_backends.numba_cpu.simd import LANES, Pointer, lane_sum, load, minimum, splat


class SampleTable(NamedTuple):
    """Sample k is the state at `start + (k + 1) * every`; `every` is 0 if there are none."""

    start: int
    every: int
    d_parallel: Pointer
    d_perp: Pointer
    blocked: Pointer
    """Turns lost in the steps leading to each sample."""


@inline
def position(table: SampleTable, time: int) -> tuple[int, int, bool]:
    """Return the next sample after `time`, the steps to it, and whether one falls on `time`."""
    if table.every == 0:
        return 0, 2**62, False
    sample, since_last = divmod(time - table.start, table.every)
    return sample, table.every - since_last, since_last == 0 and sample > 0


@inline
def d_perp(segment: Segment, first: int, last: int) -> int:
    """The share of columns `first` to `last`, from `segment.cars`.

    After an H step, H column m lies on the diagonal of V column m + 1. So at both parities the two
    sums pair H column m with V columns m and m + 1.
    """
    total = splat(0)
    for column in range(first, last, LANES):
        here, beyond = load(segment.cars, column), load(segment.cars, column + 1)
        h = here & splat(2**32 - 1) & load(segment.ownership, column)
        total += minimum(h, here >> 32) + minimum(h, beyond >> 32)
    return lane_sum(total)
