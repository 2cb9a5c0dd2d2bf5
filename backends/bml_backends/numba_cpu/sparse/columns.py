"""Reading, counting and copying columns, each of which is a ring of L bits."""

from bml._util.jit import inline
from bml_backends.numba_cpu.progress import HALO
from bml_backends.numba_cpu.simd import (
    LANES,
    Pointer,
    Vector,
    funnel,
    lane_sum,
    load,
    minimum,
    popcount,
    splat,
    store,
)
from bml_backends.numba_cpu.sparse.layout import Segment


@inline
def windows(segment: Segment, plane: Pointer, column: int, row: int) -> Vector:
    """For a vector of columns, the 64 bits from `row` on round the ring. L is at least 64."""
    index = (row >> 6) * segment.pitch + column
    bits = funnel(load(plane, index), load(plane, index + segment.pitch), row)
    if row > segment.size - 64:
        bits = bits | load(plane, column) << (segment.size - row)
    return bits


@inline
def refresh_halo(segment: Segment, following: Segment) -> None:
    for start in range(0, segment.words * segment.pitch, segment.pitch):
        for index in range(start, start + HALO, LANES):
            store(segment.h, index + segment.owned, load(following.h, index))
            store(segment.v, index + segment.owned, load(following.v, index))


@inline
def count_cars(segment: Segment, first: int) -> None:
    """Fill in `segment.cars` from column `first` to the end of the halo."""
    for column in range(first, segment.owned + HALO + 1, LANES):
        cars = splat(0)
        for index in range(column, column + segment.words * segment.pitch, segment.pitch):
            cars += popcount(load(segment.h, index)) + (popcount(load(segment.v, index)) << 32)
        store(segment.cars, column, cars)


@inline
def d_perp(segment: Segment) -> int:
    """The segment's share. At both parities, H column m pairs with V columns m and m + 1."""
    total = splat(0)
    for column in range(0, segment.owned, LANES):
        here, beyond = load(segment.cars, column), load(segment.cars, column + 1)
        h = here & splat(2**32 - 1) & load(segment.ownership, column)
        total += minimum(h, here >> 32) + minimum(h, beyond >> 32)
    return lane_sum(total)
