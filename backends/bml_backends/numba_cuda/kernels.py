"""The reference kernels. cuda_common/tiling.py describes how a lattice is stored and tiled.

A block copies a tile to shared memory, takes many steps there, and writes back the part that it
owns. Each thread looks after one diagonal. A tile always closes on itself as a torus. Where it is
not the whole lattice that is wrong, but the error stays in the halo for the length of a launch.

Numba widens arithmetic to 64 bits, so whatever may spill past bit 31 is cast back to uint32.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from numba import cuda, int64, uint8, uint32, uint64

from bml_backends.cuda_common.gpu import DeviceArray
from bml_backends.numba_cuda.planner import MAX_THREADS, MAX_WORDS, PLANES

H, V, BLOCKED = range(PLANES)
D_PARALLEL, D_PERP, MOVES = range(3)

Bits = Any
"""A word of one diagonal, with a bit for each row."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    # Without link-time optimisation a card runs the very PTX that the tests execute.
    return cast(_Function, cuda.jit(launch_bounds=MAX_THREADS, lto=False)(function))


def device(function: _Function) -> _Function:
    return cast(_Function, cuda.jit(device=True, forceinline=True)(function))


class Tile(NamedTuple):
    """A block's tile in shared memory, as one thread sees it."""

    here: DeviceArray
    ahead: DeviceArray
    """This thread's diagonal and the next, both indexed by `at`."""
    words: int
    top_row: DeviceArray
    """For each word, the number of its last bit."""
    owned: DeviceArray
    """For each word, its bits that the tile answers for: all, or none in the halo."""


@device
def at(word: int, plane: int) -> Any:
    return uint64(PLANES * word + plane)  # Unsigned, or each access would test for a negative.


@device
def count_owned(tile: Tile, word: int, bits: Bits) -> Any:
    return cuda.popc(uint32(bits & tile.owned[uint64(word)]))


@device
def next_row(tile: Tile, word: int, bits: Bits, word_above: Bits) -> Bits:
    """Row i of the result is row i + 1 of `bits`."""
    return uint32(bits >> 1 | uint32(word_above & 1) << (tile.top_row[uint64(word)] & 31))


@device
def h_step(tile: Tile) -> Any:
    """Move the H cars of this diagonal, and return how many moved in the owned words."""
    here, ahead = tile.here, tile.ahead
    for word in range(tile.words):
        occupied = ahead[at(word, H)] | ahead[at(word, V)]
        here[at(word, BLOCKED)] = here[at(word, H)] & occupied
    cuda.syncthreads()

    moves = uint32(0)
    for word in range(tile.words):
        moving = here[at(word, H)] ^ here[at(word, BLOCKED)]
        here[at(word, H)] = moving | ahead[at(word, BLOCKED)]
        moves = uint32(moves + count_owned(tile, word, moving))
    cuda.syncthreads()
    return moves


@device
def v_step(tile: Tile) -> Any:
    """The same for the V cars, which also go up a row. The H cars are one diagonal ahead now."""
    here, ahead, last = tile.here, tile.ahead, tile.words - 1
    above = here[at(0, H)] | ahead[at(0, V)]
    for word in range(last, -1, -1):
        occupied = here[at(word, H)] | ahead[at(word, V)]
        here[at(word, BLOCKED)] = here[at(word, V)] & next_row(tile, word, occupied, above)
        above = occupied
    cuda.syncthreads()

    moves = uint32(0)
    carry = uint32((here[at(last, V)] ^ here[at(last, BLOCKED)]) >> tile.top_row[last])
    for word in range(tile.words):
        moving = uint32(here[at(word, V)] ^ here[at(word, BLOCKED)])
        top_row = tile.top_row[uint64(word)] & 31
        leaving = uint32(moving >> top_row)
        arrived = uint32((moving ^ leaving << top_row) << 1 | carry)
        here[at(word, V)] = arrived | ahead[at(word, BLOCKED)]
        moves = uint32(moves + count_owned(tile, word, moving))
        carry = leaving
    cuda.syncthreads()
    return moves


@device
def measure(tile: Tile) -> tuple[Any, Any]:
    """Return this diagonal's part of d_parallel, and of the census."""
    pairs = cars = uint32(0)
    above = tile.ahead[at(0, V)]
    for word in range(tile.words - 1, -1, -1):
        h, h_ahead = tile.here[at(word, H)], tile.ahead[at(word, H)]
        v, v_ahead = tile.here[at(word, V)], tile.ahead[at(word, V)]
        h_pairs, v_pairs = h & h_ahead, v & next_row(tile, word, v_ahead, above)
        pairs = uint32(pairs + count_owned(tile, word, h_pairs) + count_owned(tile, word, v_pairs))
        cars = uint32(cars + (count_owned(tile, word, h) | count_owned(tile, word, v) << 16))
        above = v_ahead
    return pairs, cars


@device
def copy_in(tile: Tile, diagonal: DeviceArray, first_word: int) -> None:
    for word in range(tile.words):
        stored = (first_word + word) % len(diagonal)
        tile.here[at(word, H)] = diagonal[stored, H]
        tile.here[at(word, V)] = diagonal[stored, V]


@device
def copy_out(tile: Tile, diagonal: DeviceArray, first_word: int) -> None:
    for word in range(tile.words):
        if tile.owned[word]:
            diagonal[first_word + word, H] = tile.here[at(word, H)]
            diagonal[first_word + word, V] = tile.here[at(word, V)]


@device
def add_up(tally: DeviceArray, totals: DeviceArray, quantity: int, where: Any, value: int) -> None:
    """Sum `value` over the block and add it to the totals. `tally` is zero before and after."""
    if value:
        cuda.atomic.add(tally, quantity, uint32(value))
    cuda.syncthreads()
    if cuda.threadIdx.x == 0:
        cuda.atomic.add(totals, (quantity, where[0], where[1]), int64(tally[quantity]))
        tally[quantity] = 0


@device
def clear(tally: DeviceArray) -> None:
    if cuda.threadIdx.x == 0:
        tally[D_PARALLEL] = tally[D_PERP] = tally[MOVES] = 0


@device
def rows_of(word: int, size: int, words: int) -> tuple[int, int]:
    """Return the first row in a stored word, and how many rows it has."""
    least, longer = divmod(size, words)
    return word * least + min(word, longer), least + (word < longer)


@kernel
def evolve(
    source: DeviceArray,
    target: DeviceArray,
    slots: DeviceArray,
    totals: DeviceArray,
    census: DeviceArray,
    owned_diagonals: int,
    window_words: int,
    owned_words: int,
    stride: int,
    odd: int,
    every: int,
    samples: int,
    first_sample: int,
    reaches_sample: int,
    measuring: int,
) -> None:
    _, size, words, _ = source.shape
    rest, column = divmod(cuda.blockIdx.x, (words + owned_words - 1) // owned_words)
    lattice, strip = divmod(rest, (size + owned_diagonals - 1) // owned_diagonals)
    slot, thread = slots[lattice], cuda.threadIdx.x
    diagonal = strip * owned_diagonals + thread
    is_owner = thread < owned_diagonals and diagonal < size
    halo = (window_words - owned_words) // 2
    first_word = column * owned_words - halo

    shared, tally = cuda.shared.array(0, uint32), cuda.shared.array(3, uint32)
    tile = Tile(
        here=shared[thread * stride :],
        ahead=shared[(thread + 1) % cuda.blockDim.x * stride :],
        words=window_words,
        top_row=cuda.shared.array(MAX_WORDS, uint32),
        owned=cuda.shared.array(MAX_WORDS, uint32),
    )
    if thread < window_words:  # Each word is described by one thread.
        word = first_word + thread
        tile.top_row[thread] = rows_of(word % words, size, words)[1] - 1
        tile.owned[thread] = 0xFFFFFFFF * (halo <= thread < halo + owned_words and word < words)
    clear(tally)
    copy_in(tile, source[slot, diagonal % size], first_word)
    cuda.syncthreads()

    for sample in range(samples):
        moves = 0
        for _ in range(every):
            moves += v_step(tile) if odd else h_step(tile)
            odd ^= 1
        if measuring:
            where = lattice, first_sample + sample
            add_up(tally, totals, MOVES, where, moves * is_owner)
            if reaches_sample:
                pairs, cars = measure(tile)
                if is_owner:
                    cuda.atomic.add(census, (lattice * samples + sample, diagonal), cars)
                add_up(tally, totals, D_PARALLEL, where, pairs * is_owner)

    if is_owner:
        copy_out(tile, target[slot, diagonal], first_word)


@kernel
def close_census(
    census: DeviceArray,
    totals: DeviceArray,
    _lattices: int,
    diagonals: int,
    samples: int,
    first_sample: int,
    _all_samples: int,
) -> None:
    """A block works out d_perp from one row of the census, and clears the row for the next launch.

    At odd times the H cars are stored one diagonal back, which makes the sum the same at both.
    """
    row, tally = census[cuda.blockIdx.x], cuda.shared.array(3, uint32)
    clear(tally)
    d_perp = 0
    for n in range(cuda.threadIdx.x, diagonals, cuda.blockDim.x):
        here, ahead = int64(row[n]), int64(row[(n + 1) % diagonals])
        d_perp += min(here & 0xFFFF, here >> 16) + min(here & 0xFFFF, ahead >> 16)
    cuda.syncthreads()
    for n in range(cuda.threadIdx.x, diagonals, cuda.blockDim.x):
        row[n] = 0
    lattice, sample = divmod(cuda.blockIdx.x, samples)
    add_up(tally, totals, D_PERP, (lattice, first_sample + sample), d_perp)


@device
def word_to_convert(diagonals: int, words: int) -> tuple[int, int, int]:
    """Return this thread's lattice, diagonal and word. A warp's cells lie side by side."""
    line, diagonal = divmod(cuda.grid(1), diagonals)
    return line // words, diagonal, line % words


@kernel
def pack(
    cells: DeviceArray,
    stored: DeviceArray,
    slots: DeviceArray,
    lattices: int,
    size: int,
    diagonals: int,
    words: int,
    h_ahead: int,
    v_ahead: int,
) -> None:
    """Stored diagonal n gets the H cars of diagonal n + h_ahead and the V cars of n + v_ahead."""
    lattice, diagonal, word = word_to_convert(diagonals, words)
    if lattice >= lattices:
        return
    first, rows = rows_of(word, size, words)
    h_sum, v_sum = (diagonal + h_ahead) % size, (diagonal + v_ahead) % size
    h = v = 0
    for bit in range(rows):
        row = first + bit
        h |= (int64(cells[lattice, row, h_sum - row]) & 1) << bit  # A negative column wraps round.
        v |= (int64(cells[lattice, row, v_sum - row]) >> 1) << bit
    stored[slots[lattice], diagonal, word, H] = h
    stored[slots[lattice], diagonal, word, V] = v


@kernel
def unpack(
    cells: DeviceArray,
    stored: DeviceArray,
    slots: DeviceArray,
    lattices: int,
    size: int,
    diagonals: int,
    words: int,
    h_ahead: int,
    v_ahead: int,
) -> None:
    lattice, diagonal, word = word_to_convert(diagonals, words)
    if lattice >= lattices:
        return
    first, rows = rows_of(word, size, words)
    h = int64(stored[slots[lattice], diagonal - h_ahead, word, H])
    v = int64(stored[slots[lattice], diagonal - v_ahead, word, V])
    for bit in range(rows):
        row = first + bit
        cells[lattice, row, diagonal - row] = uint8((h >> bit & 1) + 2 * (v >> bit & 1))
