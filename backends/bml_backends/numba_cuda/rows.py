"""The reference kernels for rectangles and noise; cuda_common/row_tiling.py describes the tiles.

A thread keeps one word of each species. In a step it first shows its neighbours which of its cells
are occupied, and then which of its cars leave.
"""

from typing import Any, NamedTuple

from numba import cuda, int32, int64, uint32

from bml.model.noise import SKIPPING, TURNING
from bml_backends.cuda_common.gpu import DeviceArray
from bml_backends.cuda_common.row_tiling import MOST_BINS, MOST_THREADS, WORDS_BEFORE_THE_SEAM
from bml_backends.numba_cuda.events import events
from bml_backends.numba_cuda.jit import device, kernel
from bml_backends.numba_cuda.kernels import D_PARALLEL, D_PERP, MOVES, add_up, clear
from bml_backends.numba_cuda.tile import Bits, H, V

OCCUPIED = 2


class Along(NamedTuple):
    """Where a thread stands along one axis of its tile."""

    first: int
    """The first row or word that the tile owns."""
    own: int
    rank: int
    """Its place among those that the tile owns, or -1 in a halo."""
    before: int
    after: int
    """The places of its neighbours."""


class Neighbours(NamedTuple):
    left: int
    right: int
    above: int
    under: int
    top: int
    left_top: int
    """The last bits in use of this thread's word, and of the one to its left."""


@device
def along(place: int, tile: int, length: int, window: int, owned: int, shift: int) -> Along:
    rank, first = place - (window - owned) // 2, (tile * owned - shift) % length
    is_owned = 0 <= rank < owned and tile * owned + rank < length
    before, after = (place - 1) % window, (place + 1) % window
    return Along(first, (first + rank) % length, rank if is_owned else -1, before, after)


@device
def with_arrivals(cars: Bits, going: Bits, shown: DeviceArray, near: Neighbours, odd: int) -> Bits:
    if odd:
        return uint32(cars ^ going | shown[near.above])
    arrived = uint32(going << 1 | shown[near.left] >> near.left_top) & ~(-2 << near.top)
    return uint32(cars ^ going | arrived)


@device
def count_cars(bins: DeviceArray, first: int, cars: Bits, one: int) -> None:
    while cars:
        cuda.atomic.add(bins, first + cuda.popc(uint32(~cars & cars - 1)), uint32(one))
        cars = uint32(cars & cars - 1)


@device
def empty_bins(by_diagonal: DeviceArray, bins: int, first: int, line: DeviceArray) -> None:
    """A bin has its H cars in its low half, and its V cars in its high half."""
    for n in range(cuda.threadIdx.x, bins, cuda.blockDim.x):
        cars = by_diagonal[n]
        if cars:
            cuda.atomic.add(line, (H, (first + n) % line.shape[1]), uint32(cars & 0xFFFF))
            cuda.atomic.add(line, (V, (first + n) % line.shape[1]), uint32(cars >> 16))
            by_diagonal[n] = 0


@kernel
def evolve_rows(
    source: DeviceArray,
    target: DeviceArray,
    slots: DeviceArray,
    totals: DeviceArray,
    diagonal_counts: DeviceArray,
    keys: DeviceArray,
    below: DeviceArray,
    columns: int,
    diagonals: int,
    bins: int,
    rows: int,
    window_rows: int,
    owned_rows: int,
    words: int,
    window_words: int,
    owned_words: int,
    time_low: int,
    time_high: int,
    every: int,
    samples: int,
    first_sample: int,
    reaches_sample: int,
    _lattices: int,
    _all_samples: int,
) -> None:
    rest, across = divmod(cuda.blockIdx.x, (words + owned_words - 1) // owned_words)
    lattice, down = divmod(rest, (rows + owned_rows - 1) // owned_rows)
    # Threads that only fill up a warp repeat the first rows, and nobody looks at them.
    me = cuda.threadIdx.x
    y, x = me // window_words % window_rows, me % window_words
    i = along(y, down, rows, window_rows, owned_rows, 0)
    w = along(x, across, words, window_words, owned_words, WORDS_BEFORE_THE_SEAM)
    is_owner = i.rank >= 0 and w.rank >= 0 and me < window_rows * window_words
    near = Neighbours(
        uint32(y * window_words + w.before),
        uint32(y * window_words + w.after),
        uint32(i.before * window_words + x),
        uint32(i.after * window_words + x),
        uint32((columns - 1) % 32 if w.own == words - 1 else 31),
        uint32(31 if w.own else (columns - 1) % 32),
    )
    shown, block_sums = cuda.shared.array((3, MOST_THREADS), uint32), cuda.shared.array(3, uint32)
    by_diagonal = cuda.shared.array(MOST_BINS, uint32)
    for n in range(me, bins, cuda.blockDim.x):
        by_diagonal[n] = 0
    clear(block_sums)
    cuda.syncthreads()

    slot, time = slots[lattice], int64(time_high) << 32 | int64(uint32(time_low))
    h, v = source[slot, i.own, w.own, H], source[slot, i.own, w.own, V]
    key, cell = (keys[slot, 0], keys[slot, 1]), (int32(i.own), int32(w.own))
    chances: Any = below[TURNING], below[SKIPPING]
    for sample in range(samples):
        moves = 0
        for _ in range(every):
            odd, cars = time & 1, uint32(h | v)
            shown[OCCUPIED, me] = cars
            cuda.syncthreads()
            ahead = uint32(cars >> 1 | shown[OCCUPIED, near.right] << near.top)
            free = uint32(cars & ~(shown[OCCUPIED, near.under] if odd else ahead))
            turned = events(key, cell, time, TURNING, chances[TURNING], free)
            trying = uint32(free & (v if odd else h) ^ turned)
            leaving = uint32(trying ^ events(key, cell, time, SKIPPING, chances[SKIPPING], trying))
            shown[H, me], shown[V, me] = h & leaving, v & leaving
            cuda.syncthreads()
            h = with_arrivals(h, h & leaving, shown[H], near, odd)
            v = with_arrivals(v, v & leaving, shown[V], near, odd)
            moves, time = moves + cuda.popc(leaving), time + 1

        where = lattice, first_sample + sample
        add_up(block_sums, totals, MOVES, where, moves * is_owner)
        if reaches_sample:
            shown[H, me], shown[V, me] = h, v
            if bins and is_owner:
                first_bin = (i.rank + 32 * (w.own - w.first) % columns) % diagonals
                count_cars(by_diagonal, first_bin, h, 1)
                count_cars(by_diagonal, first_bin, v, 2**16)
            cuda.syncthreads()
            pairs = h & (h >> 1 | shown[H, near.right] << near.top) | v & shown[V, near.under]
            line = diagonal_counts[(lattice * samples + sample) * (bins > 0)]
            empty_bins(by_diagonal, bins, i.first + 32 * w.first, line)
            add_up(block_sums, totals, D_PARALLEL, where, cuda.popc(uint32(pairs)) * is_owner)

    if is_owner:
        target[slot, i.own, w.own, H], target[slot, i.own, w.own, V] = h, v


evolve_noisy_rows = evolve_rows


@kernel
def sum_rows(
    diagonal_counts: DeviceArray,
    totals: DeviceArray,
    diagonals: int,
    odd: int,
    every: int,
    samples: int,
    first_sample: int,
    _lattices: int,
    _all_samples: int,
) -> None:
    """A block works out d_perp from one line of `diagonal_counts`, and then clears the line."""
    line, block_sums = diagonal_counts[cuda.blockIdx.x], cuda.shared.array(3, uint32)
    lattice, sample = divmod(cuda.blockIdx.x, samples)
    moving = (odd + every * (sample + 1)) % 2
    clear(block_sums)
    d_perp = 0
    for n in range(cuda.threadIdx.x, diagonals, cuda.blockDim.x):
        here, waiting = int64(line[moving, n]), line[1 - moving]
        d_perp += min(here, int64(waiting[n])) + min(here, int64(waiting[(n + 1) % diagonals]))
    cuda.syncthreads()
    for n in range(cuda.threadIdx.x, diagonals, cuda.blockDim.x):
        line[H, n] = line[V, n] = 0
    add_up(block_sums, totals, D_PERP, (lattice, first_sample + sample), d_perp)
