"""The model's rule and measurements on one thread's patch, which cuda_common/tiling.py describes.

Numba widens arithmetic to 64 bits, so whatever may spill past bit 31 is cast back to uint32.
"""

from typing import Any, NamedTuple

from numba import cuda, uint32, uint64

from bml.model.noise import SKIPPING, TURNING
from bml_backends.cuda_common.gpu import WORD_BITS, DeviceArray
from bml_backends.cuda_common.tiling import SHORT_PATCH as ROWS
from bml_backends.numba_cuda.events import PatchNoise, events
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
        patch.shown[FIRST + r] = events(noise, r, time, purpose, patch.shown[FIRST + r])
    for r in range(ROWS):
        leaving[r] ^= patch.shown[FIRST + r]


@device
def step(patch: Patch, noise: PatchNoise, time: int) -> Any:
    """Return the moves. The threads show which cells are occupied, and then which cars leave."""
    h, v, moves = patch.h, patch.v, uint32(0)
    cars, leaving = cuda.local.array(ROWS, uint32), cuda.local.array(ROWS, uint32)
    h_leaving, v_leaving = cuda.local.array(ROWS, uint32), cuda.local.array(ROWS, uint32)
    for r in range(ROWS):
        cars[r] = h[r] | v[r]
    show(patch, cars, cars)
    for r in range(ROWS):  # Only the cars that are not blocked stay in `cars`.
        if time & 1:
            cars[r] &= ~(cars[r + 1] if r + 1 < ROWS else patch.below[SECOND])
        else:
            cars[r] &= ~(cars[r] >> 1 | patch.right[SECOND + r] << patch.top)
        leaving[r] = cars[r] & (v[r] if time & 1 else h[r])
    if noise.below[TURNING]:
        toggle_events(patch, noise, time, TURNING, cars, leaving)
    if noise.below[SKIPPING]:
        toggle_events(patch, noise, time, SKIPPING, leaving, leaving)

    for r in range(ROWS):
        h_leaving[r], v_leaving[r] = h[r] & leaving[r], v[r] & leaving[r]
        moves = uint32(moves + cuda.popc(uint32(leaving[r] & patch.owned[r])))
    show(patch, h_leaving, v_leaving)
    for r in range(ROWS):
        h[r] ^= h_leaving[r] | from_behind(patch, h_leaving, FIRST, r, time & 1)
        v[r] ^= v_leaving[r] | from_behind(patch, v_leaving, SECOND, r, time & 1)
    return moves


@device
def count_pairs(patch: Patch) -> Any:
    """This thread's part of d_parallel. A pair is counted at its leading car."""
    h, v, count = patch.h, patch.v, uint32(0)
    show(patch, h, v)
    for r in range(ROWS):
        h_behind, v_behind = from_behind(patch, h, FIRST, r, 0), from_behind(patch, v, SECOND, r, 1)
        pairs = h[r] & h_behind | v[r] & v_behind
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
