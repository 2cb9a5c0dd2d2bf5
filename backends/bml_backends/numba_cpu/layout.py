"""How lattices lie in memory; docs/cpu-kernel.md has the picture.

Each species has a plane of words. Column m of a plane is one counter-diagonal, in a frame that
travels with the cars, and bit b of word w in it is lattice row 64 w + b. The ring of columns is cut
into segments, one for each thread. A column is affected only by those after it, so a segment that
ends in a copy of the next `HALO` columns can run for an `EPOCH` on its own.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Ints
from bml._util.jit import inline
from bml_backends.numba_cpu.simd import LANES, Pointer, offset, pointer_to

EPOCH = 128
"""Steps between halo refreshes: 64 for each species, so one word shows all a car can meet."""

REACH = 3
"""Columns that influence crosses in a double step."""

HALO_MARGIN = 8
"""Columns to spare, for measuring and for an odd step."""

HALO = REACH * EPOCH // 2 + HALO_MARGIN
SMALLEST_WITH_HALO = 256

SCAN_LISTS = 3
"""The room for the cars that open an epoch's meetings, in list capacities."""

_LINE = 8  # Words in a cache line.
_SCRATCH_ROWS = 4

# Indices into `Segment.status`, which is what a segment remembers between epochs.
V_SHIFT, IS_SPARSE = 0, 1
BLOCKED = 2  # Cars per double step, lately.
QUEUED = 3  # The lengths of the H queue and, at the next index, the V queue.
DENSE_STEPS, SPARSE_STEPS, OVERFLOWS = 5, 6, 7  # For tests and profiling.
_STATUS_WORDS = 8


class Store(NamedTuple):
    """The arrays of a batch. All but `edges` are indexed by lattice, then segment."""

    size: int
    edges: Ints
    """The first column of each segment, and L."""
    planes: Ints
    status: Ints
    spare: Ints
    events: NDArray[np.int32]


class Segment(NamedTuple):
    """One segment of a `Store`, as kernels see it."""

    size: int
    words: int
    """Words in a column. A row of zeros follows each plane."""
    owned: int
    """Its own columns, which it alone measures. Zeros come before them, and the halo after."""
    pitch: int
    h: Pointer
    v: Pointer
    """Turned by `status[V_SHIFT]` rows: the car at bit q is in lattice row q + shift."""
    ownership: Pointer
    """All ones under owned columns, and zero elsewhere."""
    cars: Pointer
    """For each column, its H cars in the low half of a word and its V cars in the high half."""
    scratch: Pointer
    """Two rows."""
    status: Pointer
    spare: Pointer
    """The number of meetings at each step, then room for one working list at a time."""
    events: Pointer
    capacity: int
    """The longest that a list in `events` may get; each has room for one more vector."""


def allocate(size: int, lattices: int, segments: int, capacity: int) -> Store:
    edges = np.arange(segments + 1) * size // segments
    words = -(-size // 64)
    halo = HALO if size >= SMALLEST_WITH_HALO else 0
    # An odd number of lines keeps the words of a column out of each other's cache sets.
    pitch = _LINE * ((-(-size // segments) + halo) // _LINE + 3 | 1)
    planes = _aligned_zeros(lattices, segments, _SCRATCH_ROWS + 2 * (words + 1), pitch)
    for segment, owned in enumerate(np.diff(edges)):
        planes[:, segment, 0, _LINE : _LINE + owned] = -1
    status = _aligned_zeros(lattices, segments, _STATUS_WORDS)
    status[..., BLOCKED] = 2**62
    list_room = capacity + LANES if capacity else 0
    # Each car that the scan lists may propose two meetings.
    working_list = max(LANES * words, pitch, 2 * (SCAN_LISTS + 1) * list_room)
    spare = np.empty((lattices, segments, EPOCH + working_list if capacity else 0), np.int64)
    events = np.empty((lattices, segments, EPOCH + 2 + SCAN_LISTS, list_room), np.int32)
    return Store(size, edges, planes, status, spare, events)


def _aligned_zeros(*shape: int) -> Ints:
    count = int(np.prod(shape))
    words = np.zeros(count + _LINE, np.int64)
    start = -(words.ctypes.data // words.itemsize) % _LINE
    return words[start : start + count].reshape(shape)


@inline
def segment_of(store: Store, lattice: int, index: int) -> Segment:
    words = (store.size + 63) // 64
    pitch = store.planes.shape[3]
    rows = offset(pointer_to(store.planes[lattice, index]), _LINE)
    return Segment(
        size=store.size,
        words=words,
        owned=store.edges[index + 1] - store.edges[index],
        pitch=pitch,
        h=offset(rows, _SCRATCH_ROWS * pitch),
        v=offset(rows, (_SCRATCH_ROWS + words + 1) * pitch),
        ownership=rows,
        cars=offset(rows, pitch),
        scratch=offset(rows, 2 * pitch),
        status=pointer_to(store.status[lattice, index]),
        spare=pointer_to(store.spare[lattice, index]),
        events=pointer_to(store.events[lattice, index]),
        capacity=store.events.shape[3] - LANES,
    )
