"""The model's rule and measurements on a tile in shared memory, with a thread for each diagonal.

A word of the tile has 32 rows of H cars in its low half, and their V cars in its high half. Numba
widens arithmetic to 64 bits, so whatever may spill past bit 31 is cast back to uint32.
"""

from typing import Any, NamedTuple

from numba import cuda, uint32, uint64

from bml_backends.cuda_common.gpu import DeviceArray
from bml_backends.numba_cuda.jit import device

H, V = range(2)

Bits = Any
"""32 rows of one diagonal."""


class Tile(NamedTuple):
    """A block's tile in shared memory, as one thread sees it.

    Each diagonal has two copies of every word. A step reads one and writes the other.
    """

    here: DeviceArray
    ahead: DeviceArray
    beyond: DeviceArray
    """This thread's diagonal and the next two."""
    words: int
    top_row: DeviceArray
    """For each word, the number of its last bit."""
    rows: DeviceArray
    """For each word, the bits that are in use."""
    owned: DeviceArray
    """Those of them that the tile answers for: all, or none in the halo."""


@device
def read(diagonal: DeviceArray, word: int, copy: int) -> tuple[Bits, Bits]:
    both = diagonal[uint64(2 * word + copy)]  # Unsigned, or each access would test for a negative.
    return uint32(both), uint32(both >> uint64(32))


@device
def write(diagonal: DeviceArray, word: int, copy: int, h: Bits, v: Bits) -> None:
    diagonal[uint64(2 * word + copy)] = uint64(uint32(h)) | uint64(uint32(v)) << uint64(32)


@device
def count_owned(tile: Tile, word: int, bits: Bits) -> Any:
    return cuda.popc(uint32(bits & tile.owned[uint64(word)]))


@device
def next_row(tile: Tile, word: int, bits: Bits, word_below: Bits) -> Bits:
    """Row i of the result is row i + 1 of `bits`."""
    return uint32(bits >> 1 | uint32(word_below << (tile.top_row[uint64(word)] & 31)))


@device
def close_ring(tile: Tile, copy: int) -> None:
    """Repeat the first word after the last, where a V step looks for the rows below."""
    h, v = read(tile.here, 0, copy)
    write(tile.here, tile.words, copy, h, v)


@device
def h_step(tile: Tile) -> Any:
    """From copy 0 to copy 1. Return how many cars moved in the owned words.

    A car that moves keeps its place in the tile, and a blocked one falls back by a diagonal.
    """
    word, moves = 0, uint32(0)
    while word < tile.words:  # Numba's `range` would cost more than the step.
        h, v = read(tile.here, word, 0)
        h_ahead, v_ahead = read(tile.ahead, word, 0)
        h_beyond, v_beyond = read(tile.beyond, word, 0)
        moving = h & ~(h_ahead | v_ahead)
        write(tile.here, word, 1, moving | h_ahead & (h_beyond | v_beyond), v)
        moves = uint32(moves + count_owned(tile, word, moving))
        word += 1
    close_ring(tile, 1)
    return moves


@device
def v_step(tile: Tile) -> Any:
    """The same for the V cars, from copy 1 to copy 0. The H cars are one diagonal ahead now."""
    word, moves, last = 0, uint32(0), tile.words - 1
    from_above = uint32(read(tile.here, last, 1)[V] >> tile.top_row[last])
    h_ahead, v_ahead = read(tile.ahead, 0, 1)
    closed = h_ahead | read(tile.beyond, 0, 1)[V]
    while word < tile.words:
        h, v = read(tile.here, word, 1)
        h_ahead, v_ahead_below = read(tile.ahead, word + 1, 1)
        closed_below = h_ahead | read(tile.beyond, word + 1, 1)[V]

        to_below = uint32(v >> (tile.top_row[uint64(word)] & 31))
        moving = uint32(v << 1 | from_above) & ~(h | v_ahead)
        blocked = v_ahead & next_row(tile, word, closed, closed_below)
        write(tile.here, word, 0, h, moving & tile.rows[uint64(word)] | blocked)
        moves = uint32(moves + count_owned(tile, word, moving))
        word, from_above, v_ahead, closed = word + 1, to_below, v_ahead_below, closed_below
    return moves


@device
def measure(tile: Tile, copy: int) -> tuple[Any, Any]:
    """Return this diagonal's part of d_parallel, and its H cars + 2¹⁶ times its V cars."""
    pairs = cars = uint32(0)
    below = read(tile.ahead, 0, copy)[V]
    for word in range(tile.words - 1, -1, -1):
        (h, v), (h_ahead, v_ahead) = read(tile.here, word, copy), read(tile.ahead, word, copy)
        h_pairs, v_pairs = h & h_ahead, v & next_row(tile, word, v_ahead, below)
        pairs = uint32(pairs + count_owned(tile, word, h_pairs) + count_owned(tile, word, v_pairs))
        cars = uint32(cars + (count_owned(tile, word, h) | count_owned(tile, word, v) << 16))
        below = v_ahead
    return pairs, cars


@device
def copy_in(tile: Tile, copy: int, diagonal: DeviceArray, first_word: int) -> None:
    for word in range(tile.words):
        stored = (first_word + word) % len(diagonal)
        write(tile.here, word, copy, diagonal[stored, H], diagonal[stored, V])
    close_ring(tile, copy)


@device
def copy_out(tile: Tile, copy: int, diagonal: DeviceArray, first_word: int) -> None:
    for word in range(tile.words):
        if tile.owned[word]:
            diagonal[first_word + word, H], diagonal[first_word + word, V] = read(
                tile.here, word, copy
            )
