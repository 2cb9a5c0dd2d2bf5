"""The model's rule and measurements on a tile in shared memory, with a thread for each diagonal.

Numba widens arithmetic to 64 bits, so whatever may spill past bit 31 is cast back to uint32.
"""

from typing import Any, NamedTuple

from numba import cuda, uint32, uint64

from bml_backends.cuda_common.gpu import DeviceArray
from bml_backends.numba_cuda.jit import device
from bml_backends.numba_cuda.planner import PLANES

H, V, BLOCKED = range(PLANES)

Bits = Any
"""A word of one diagonal, with a bit for each row."""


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
    """Return this diagonal's part of d_parallel, and of the diagonal counts."""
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
