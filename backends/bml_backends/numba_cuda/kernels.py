"""The reference kernels. cuda_common/tiling.py describes how a lattice is stored and tiled.

A block copies a tile to shared memory, takes many steps there, and writes back the part that it
owns. Each thread looks after one diagonal. A tile always closes on itself as a torus. Where it is
not the whole lattice that is wrong, but the error stays in the halo for the length of a launch.

Numba widens arithmetic to 64 bits, so whatever may spill past bit 31 is cast back to uint32.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

from numba import cuda
from numpy import int32, int64, uint8, uint32

from bml_backends.cuda_common.gpu import DeviceArray
from bml_backends.numba_cuda.planner import MAX_THREADS, MAX_WORDS

H, V, BLOCKED = range(3)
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
    """A block's tile, as one thread sees it."""

    planes: DeviceArray
    """H, V and BLOCKED, each `[word, diagonal]`, flattened."""
    widths: DeviceArray
    """The rows in each word."""
    words: int
    here: int
    ahead: int
    """This thread's diagonal, and the next."""
    first_owned: int
    end_owned: int
    """The range of words that this thread answers for; empty in the halo."""


@device
def index(tile: Tile, plane: int, word: int, diagonal: int) -> Any:
    return uint32((plane * tile.words + word) * cuda.blockDim.x + diagonal)


@device
def get(tile: Tile, plane: int, word: int, diagonal: int) -> Bits:
    return tile.planes[index(tile, plane, word, diagonal)]


@device
def put(tile: Tile, plane: int, word: int, bits: Bits) -> None:
    tile.planes[index(tile, plane, word, tile.here)] = bits


@device
def count_owned(tile: Tile, word: int, bits: Bits) -> Any:
    return cuda.popc(uint32(bits)) if tile.first_owned <= word < tile.end_owned else uint32(0)


@device
def next_row(tile: Tile, word: int, bits: Bits, word_above: Bits) -> Bits:
    """Row i of the result is row i + 1 of `bits`."""
    return uint32(bits >> 1 | (word_above & 1) << (tile.widths[uint32(word)] - 1))


@device
def h_step(tile: Tile) -> int:
    """Move the H cars of this diagonal, and return how many of the owned ones moved."""
    for word in range(tile.words):
        occupied = get(tile, H, word, tile.ahead) | get(tile, V, word, tile.ahead)
        put(tile, BLOCKED, word, get(tile, H, word, tile.here) & occupied)
    cuda.syncthreads()

    moves = 0
    for word in range(tile.words):
        moving = get(tile, H, word, tile.here) ^ get(tile, BLOCKED, word, tile.here)
        put(tile, H, word, moving | get(tile, BLOCKED, word, tile.ahead))
        moves += count_owned(tile, word, moving)
    cuda.syncthreads()
    return moves


@device
def v_step(tile: Tile) -> int:
    """The same for the V cars, which also go up a row. The H cars are one diagonal ahead now."""
    above = get(tile, H, 0, tile.here) | get(tile, V, 0, tile.ahead)
    for word in range(tile.words - 1, -1, -1):
        occupied = get(tile, H, word, tile.here) | get(tile, V, word, tile.ahead)
        blocked = get(tile, V, word, tile.here) & next_row(tile, word, occupied, above)
        put(tile, BLOCKED, word, blocked)
        above = occupied
    cuda.syncthreads()

    moves = 0
    last = tile.words - 1
    moving = get(tile, V, last, tile.here) ^ get(tile, BLOCKED, last, tile.here)
    carry = uint32(moving >> (tile.widths[last] - 1))
    for word in range(tile.words):
        moving = get(tile, V, word, tile.here) ^ get(tile, BLOCKED, word, tile.here)
        top_row = tile.widths[uint32(word)] - 1
        leaving = uint32(moving >> top_row)
        arrived = uint32((moving ^ leaving << top_row) << 1 | carry)
        put(tile, V, word, arrived | get(tile, BLOCKED, word, tile.ahead))
        moves += count_owned(tile, word, moving)
        carry = leaving
    cuda.syncthreads()
    return moves


@device
def measure(tile: Tile) -> tuple[int, int]:
    """Return this diagonal's part of d_parallel, and of the census."""
    pairs = cars = 0
    for word in range(tile.first_owned, tile.end_owned):
        h, v = get(tile, H, word, tile.here), get(tile, V, word, tile.here)
        above = get(tile, V, word + 1 if word + 1 < tile.words else 0, tile.ahead)
        v_ahead = next_row(tile, word, get(tile, V, word, tile.ahead), above)
        pairs += cuda.popc(uint32(h & get(tile, H, word, tile.ahead)))
        pairs += cuda.popc(uint32(v & v_ahead))
        cars += uint32(cuda.popc(h) | cuda.popc(v) << 16)
    return pairs, cars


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
    slot, here = slots[lattice], cuda.threadIdx.x
    diagonal = strip * owned_diagonals + here
    halo = (window_words - owned_words) // 2
    first_word = column * owned_words - halo
    is_owner = here < owned_diagonals and diagonal < size
    tile = Tile(
        planes=cuda.shared.array(0, uint32),
        widths=cuda.shared.array(MAX_WORDS, int32),
        words=window_words,
        here=here,
        ahead=(here + 1) % cuda.blockDim.x,
        first_owned=halo,
        end_owned=min(halo + owned_words, words - first_word) if is_owner else halo,
    )

    tally = cuda.shared.array(3, uint32)
    clear(tally)
    if here < window_words:
        tile.widths[here] = rows_of((first_word + here) % words, size, words)[1]
    for word in range(window_words):
        for species in H, V:
            bits = source[slot, diagonal % size, (first_word + word) % words, species]
            put(tile, species, word, bits)
    cuda.syncthreads()

    for sample in range(samples):
        moves = 0
        for _ in range(every):
            moves += v_step(tile) if odd else h_step(tile)
            odd ^= 1
        if measuring:
            where = lattice, first_sample + sample
            add_up(tally, totals, MOVES, where, moves)
            if reaches_sample:
                pairs, cars = measure(tile)
                if cars:
                    cuda.atomic.add(census, (lattice * samples + sample, diagonal), uint32(cars))
                add_up(tally, totals, D_PARALLEL, where, pairs)

    for word in range(tile.first_owned, tile.end_owned):
        for species in H, V:
            target[slot, diagonal, first_word + word, species] = get(tile, species, word, here)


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
