"""The model's rule and measurements on one thread's patch, which cuda_common/tiling.py describes.

Numba widens arithmetic to 64 bits, so whatever may spill past bit 31 is cast back to uint32.
"""

from typing import Any, NamedTuple

from numba import cuda, uint32, uint64

from bml.model.noise import SKIPPING, TURNING
from bml_backends.cuda_common.gpu import WORD_BITS, DeviceArray
from bml_backends.cuda_common.tiling import SHORT_PATCH as ROWS
from bml_backends.numba_cuda.edges import (
    H_CARS,
    MOVES_DUE,
    V_CARS,
    Edges,
    entrance_events,
    entrances,
    exits,
    let_out,
)
from bml_backends.numba_cuda.events import PatchNoise, events, row_number
from bml_backends.numba_cuda.jit import Bits, device

FIRST, SECOND = 0, ROWS
"""Where the two sets of rows begin that a thread shows in shared memory."""


class Patch(NamedTuple):
    h: DeviceArray
    v: DeviceArray
    owned: DeviceArray
    """All ones in the rows that this thread answers for. These three arrays are in registers."""
    top: Any
    left_top: Any
    """The last bits in use of this thread's word, and of the word to its left."""
    shown: DeviceArray
    left: DeviceArray
    right: DeviceArray
    """What this thread shows, and what its neighbours do."""
    above: DeviceArray
    below: DeviceArray
    """These two begin at the row that touches the patch."""


@device
def show(patch: Patch, first: DeviceArray, second: DeviceArray) -> None:
    cuda.syncthreads()
    for r in range(ROWS):
        patch.shown[FIRST + r], patch.shown[SECOND + r] = first[r], second[r]
    cuda.syncthreads()


@device
def from_behind(patch: Patch, rows: DeviceArray, shown_at: int, r: int, is_vertical: int) -> Bits:
    """Row r of `rows`, with each cell given the value of the one above it, or to its left."""
    if is_vertical:
        return rows[r - 1] if r else patch.above[shown_at]
    shifted = rows[r] << 1 | patch.left[shown_at + r] >> patch.left_top
    return uint32(shifted & ~(-2 << patch.top))


@device
def toggle_events(
    patch: Patch,
    noise: PatchNoise,
    time: int,
    purpose: int,
    cars: DeviceArray,
    leaving: DeviceArray,
) -> None:
    """Registers cannot be indexed, so this loop works where no neighbour is reading."""
    for r in range(ROWS):
        patch.shown[FIRST + r] = cars[r]
    for r in range(ROWS):
        row = row_number(noise, r)
        patch.shown[FIRST + r] = events(
            noise, row, noise.word, time, purpose, patch.shown[FIRST + r]
        )
    for r in range(ROWS):
        leaving[r] ^= patch.shown[FIRST + r]


@device
def let_in(patch: Patch, noise: PatchNoise, edges: Edges, time: int, occupied: DeviceArray) -> None:
    """Put a car on each entrance that has an event, and was not `occupied` before the step."""
    cuda.syncthreads()  # The neighbours have read what was shown, so its place is free.
    for r in range(ROWS):
        patch.shown[FIRST + r] = entrance_events(edges, noise, r, time)
    for r in range(ROWS):
        entering = uint32(patch.shown[FIRST + r] & ~occupied[r] & ~(-2 << patch.top))
        h, v = (uint32(0), entering) if time & 1 else (entering, uint32(0))
        patch.h[r], patch.v[r] = patch.h[r] | h, patch.v[r] | v
        edges.counts[H_CARS] += cuda.popc(uint32(h & patch.owned[r]))
        edges.counts[V_CARS] += cuda.popc(uint32(v & patch.owned[r]))


@device
def step(patch: Patch, noise: PatchNoise, edges: Edges, is_open: bool, time: int) -> Any:
    """Return the moves. The threads show which cells are occupied, and then which cars leave."""
    h, v, moves = patch.h, patch.v, uint32(0)
    cars, leaving = cuda.local.array(ROWS, uint32), cuda.local.array(ROWS, uint32)
    h_leaving, v_leaving = cuda.local.array(ROWS, uint32), cuda.local.array(ROWS, uint32)
    occupied = cuda.local.array(ROWS, uint32)
    for r in range(ROWS):
        occupied[r] = h[r] | v[r]
    show(patch, occupied, occupied)
    for r in range(ROWS):
        if time & 1:
            blocked = uint32(occupied[r + 1] if r + 1 < ROWS else patch.below[SECOND])
        else:
            blocked = uint32(occupied[r] >> 1 | patch.right[SECOND + r] << patch.top)
        cars[r] = occupied[r] & (~blocked | exits(edges, r, time & 1))
        leaving[r] = cars[r] & (v[r] if time & 1 else h[r])
    if noise.below[TURNING]:
        toggle_events(patch, noise, time, TURNING, cars, leaving)
    if noise.below[SKIPPING]:
        toggle_events(patch, noise, time, SKIPPING, leaving, leaving)

    for r in range(ROWS):
        h_leaving[r], v_leaving[r] = h[r] & leaving[r], v[r] & leaving[r]
        moves = uint32(moves + cuda.popc(uint32(leaving[r] & patch.owned[r])))
    if is_open:
        h_cars, v_cars = edges.counts[H_CARS], edges.counts[V_CARS]
        edges.counts[MOVES_DUE] += v_cars if time & 1 else h_cars
        edges.counts[H_CARS] -= let_out(edges, h, h_leaving, patch.owned, time & 1)
        edges.counts[V_CARS] -= let_out(edges, v, v_leaving, patch.owned, time & 1)
    show(patch, h_leaving, v_leaving)
    for r in range(ROWS):
        h[r] ^= h_leaving[r] | from_behind(patch, h_leaving, FIRST, r, time & 1)
        v[r] ^= v_leaving[r] | from_behind(patch, v_leaving, SECOND, r, time & 1)
    if is_open:
        let_in(patch, noise, edges, time, occupied)
    return moves


@device
def count_pairs(patch: Patch, edges: Edges) -> Any:
    """This thread's part of d_parallel. A pair is counted at its leading car."""
    h, v, count = patch.h, patch.v, uint32(0)
    show(patch, h, v)
    for r in range(ROWS):
        h_behind, v_behind = from_behind(patch, h, FIRST, r, 0), from_behind(patch, v, SECOND, r, 1)
        pairs = h[r] & h_behind & ~entrances(edges, r, 0)
        pairs |= v[r] & v_behind & ~entrances(edges, r, 1)
        count = uint32(count + cuda.popc(uint32(pairs & patch.owned[r])))
    return count


@device
def add_to_bins(patch: Patch, bins: DeviceArray, first: int, odd: int) -> None:
    """A bin has the cars that move next in its low half, and those that wait in its high half."""
    for k in range(4):
        # Shifting row r by r lines up the cells of a diagonal. Nibble m counts diagonal 4 m + k.
        h = v = uint64(0)
        for r in range(ROWS):
            h += uint64(patch.h[r] & patch.owned[r]) << r >> k & uint64(0x1111111111)
            v += uint64(patch.v[r] & patch.owned[r]) << r >> k & uint64(0x1111111111)
        moving, waiting = (v, h) if odd else (h, v)
        n = uint32(first + k)
        for m in range((WORD_BITS + ROWS) // 4):
            cuda.atomic.add(bins, n, uint32(moving >> 4 * m & 15 | (waiting >> 4 * m & 15) << 16))
            n = uint32(n + 4 if n + 4 < len(bins) else k)
