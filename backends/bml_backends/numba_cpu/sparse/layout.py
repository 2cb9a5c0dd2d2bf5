"""How the sparse engine keeps lattices; docs/cpu-kernel.md has the picture.

Each species has a plane of words. Column m of a plane is one counter-diagonal, in a frame that
travels with the cars, and bit b of word w in it is lattice row 64 w + b.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Ints
from bml._util.jit import inline
from bml_backends.numba_cpu.progress import EPOCH, HALO
from bml_backends.numba_cpu.simd import LANES, Pointer, aligned_zeros, offset, pointer_to

SMALLEST_SIZE = 256
"""A halo must be a copy of owned columns."""

SCAN_LISTS = 3
"""The room for the cars that open an epoch's meetings, in list capacities."""

_LINE = 8  # Words in a cache line.
_SCRATCH_ROWS = 4


class SparsePlanes(NamedTuple):
    """The arrays of a batch. All but `edges` are indexed by lattice, then segment."""

    size: int
    edges: Ints
    """The first column of each segment, and L."""
    planes: Ints
    spare: Ints
    events: NDArray[np.int32]


class Segment(NamedTuple):
    """One segment of a `SparsePlanes`, as kernels see it."""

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


def allocate(size: int, lattices: int, segments: int, capacity: int) -> SparsePlanes:
    edges = np.arange(segments + 1) * size // segments
    words = -(-size // 64)
    # An odd number of lines keeps the words of a column out of each other's cache sets.
    pitch = _LINE * ((-(-size // segments) + HALO) // _LINE + 3 | 1)
    planes = aligned_zeros(np.int64, lattices, segments, _SCRATCH_ROWS + 2 * (words + 1), pitch)
    for segment, owned in enumerate(np.diff(edges)):
        planes[:, segment, 0, _LINE : _LINE + owned] = -1
    list_room = capacity + LANES
    # Each car that the scan lists may propose two meetings.
    working_list = max(pitch, 2 * (SCAN_LISTS + 1) * list_room)
    spare = np.empty((lattices, segments, EPOCH + working_list), np.int64)
    events = np.empty((lattices, segments, EPOCH + 2 + SCAN_LISTS, list_room), np.int32)
    return SparsePlanes(size, edges, planes, spare, events)


def clear(store: SparsePlanes, lattice: int) -> None:
    store.planes[lattice, :, 1:] = 0


@inline
def segment_of(store: SparsePlanes, statuses: Ints, lattice: int, index: int) -> Segment:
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
        status=pointer_to(statuses[lattice, index]),
        spare=pointer_to(store.spare[lattice, index]),
        events=pointer_to(store.events[lattice, index]),
        capacity=store.events.shape[3] - LANES,
    )
