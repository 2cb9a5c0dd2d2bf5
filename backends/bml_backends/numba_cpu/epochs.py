"""Runs segments epoch by epoch, each on the engine that suits it."""

from typing import NamedTuple

from bml._util.arrays import Ints
from bml._util.jit import inline, kernel
from bml_backends.numba_cpu import layout
from bml_backends.numba_cpu.columns import close_ring, refresh_halo, straighten
from bml_backends.numba_cpu.dense import count_cars, run_dense, whole_vectors
from bml_backends.numba_cpu.layout import EPOCH, Segment, Store, segment_of
from bml_backends.numba_cpu.samples import SampleTable, d_perp
from bml_backends.numba_cpu.simd import pointer_to
from bml_backends.numba_cpu.sparse import run_sparse

ALL_SEGMENTS, NO_SEGMENT = -1, -2


class RunOptions(NamedTuple):
    start: int
    """The time at which the table opens."""
    every: int
    tile: int
    """Columns that the dense engine keeps in cache."""
    sparse_below: int
    """Blocked cars per double step in a segment, below which the sparse engine is the faster."""


@inline
def _run_epoch(
    segment: Segment, table: SampleTable, options: RunOptions, start: int, end: int
) -> None:
    status, time = segment.status, start
    # Switching costs a little, so do not switch back for a small rise.
    limit = options.sparse_below + status[layout.IS_SPARSE] * options.sparse_below // 4
    if status[layout.BLOCKED] < limit:
        time = run_sparse(segment, table, start, end)
        status[layout.OVERFLOWS] += time < end
    status[layout.IS_SPARSE] = time == end
    status[layout.SPARSE_STEPS] += time - start
    status[layout.DENSE_STEPS] += end - time
    if time < end:
        straighten(segment)
        run_dense(segment, table, time, end, options.tile)


@inline
def _refresh_halos(store: Store, lattice: int) -> None:
    segments = len(store.edges) - 1
    for index in range(segments):
        segment = segment_of(store, lattice, index)
        if store.size < layout.SMALLEST_WITH_HALO:
            close_ring(segment)
        else:
            refresh_halo(segment, segment_of(store, lattice, (index + 1) % segments))


@kernel
def advance(
    store: Store, lattices: Ints, options: RunOptions, totals: Ints, start: int, end: int, only: int
) -> None:
    """Take `lattices` from time `start` to `end`, adding to `totals`.

    `totals` is indexed by quantity, place in `lattices`, segment and sample. Halos must be fresh,
    and are left so. To share an epoch among threads, each runs `only` one segment, and then one
    runs `NO_SEGMENT` to refresh the halos.
    """
    for place in range(len(lattices)):
        for time in range(start, end, EPOCH):
            for index in range(len(store.edges) - 1):
                if only in (index, ALL_SEGMENTS):
                    table = SampleTable(
                        options.start,
                        options.every,
                        pointer_to(totals[0, place, index]),
                        pointer_to(totals[1, place, index]),
                        pointer_to(totals[2, place, index]),
                    )
                    segment = segment_of(store, lattices[place], index)
                    _run_epoch(segment, table, options, time, min(time + EPOCH, end))
            if only < 0:
                _refresh_halos(store, lattices[place])


@kernel
def measure(store: Store, lattices: Ints, totals: Ints) -> None:
    """Add the present d_parallel and d_perp to the last sample of `totals`."""
    for place in range(len(lattices)):
        for index in range(len(store.edges) - 1):
            segment = segment_of(store, lattices[place], index)
            totals[0, place, index, -1] += count_cars(segment, 0, whole_vectors(segment.owned))
            totals[1, place, index, -1] += d_perp(segment, 0, segment.owned)
