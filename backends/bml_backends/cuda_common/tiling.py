"""How a lattice is stored on the card, and cut into tiles that advance on their own.

A lattice is an array `[diagonal, word, species]` of uint32, with one bit for each row of a
counter-diagonal. The L rows are dealt evenly over the words, the longer words first.

The diagonals are renumbered after each step, so that a car that moves stays in its diagonal of the
array, and a blocked one drops back by one. So a diagonal depends only on those after it, and a tile
needs a halo of diagonals on one side only. Along the words it needs a halo on both sides.
"""

from collections.abc import Iterable
from typing import NamedTuple

WARP = 32
WORD_BITS = 32
STEPS_IN_HALO = 30
"""Steps between exchanges of halos. One halo word covers them, and so do six chunks of eight."""

# Influence travels three diagonals in two steps. An odd start and a measurement add one each.
_HALO_DIAGONALS = 3 * STEPS_IN_HALO // 2 + 2


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def whole_warps(threads: int) -> int:
    return WARP * ceil_div(threads, WARP)


class Cut(NamedTuple):
    """A ring of `length` items in tiles, each of which holds `window` and answers for `owned`."""

    length: int
    window: int
    owned: int

    @property
    def tiles(self) -> int:
        return ceil_div(self.length, self.owned)


class Tiling(NamedTuple):
    size: int
    diagonals: int
    """How many are stored: L, or a multiple of a small L that does not divide into chunks."""
    chunks: Cut
    """A chunk is the consecutive diagonals that one thread works on."""
    words: Cut

    @property
    def tiles(self) -> int:
        return self.chunks.tiles * self.words.tiles

    @property
    def work(self) -> int:
        """Words of chunks computed in a step, halos included."""
        return self.tiles * self.chunks.window * self.words.window


def best_tiling(size: int, chunk: int, windows: Iterable[tuple[int, int]]) -> Tiling:
    """Choose a single tile if one fits, and otherwise the tiling that does the least work.

    Args:
        size: L.
        chunk: The diagonals in a chunk. Where that does not divide L, the last ones hold one fewer.
        windows: The shapes that a tile may take, as its words and the most chunks it can hold.
    """
    diagonals = size
    while ceil_div(diagonals, chunk) * (chunk - 1) > diagonals:
        diagonals += size
    chunks, words = ceil_div(diagonals, chunk), ceil_div(size, WORD_BITS)
    halo = ceil_div(_HALO_DIAGONALS, diagonals // chunks)
    tilings = [
        Tiling(size, diagonals, _cut_chunks(chunks, most_chunks, halo), _cut_words(words, window))
        for window, most_chunks in windows
        if (words <= window or window > 2) and (chunks <= most_chunks or most_chunks > halo)
    ]
    return min(tilings, key=lambda tiling: (tiling.tiles > 1, tiling.work, tiling.words.tiles))


def _cut_chunks(chunks: int, most: int, halo: int) -> Cut:
    if chunks <= most:
        return Cut(chunks, chunks, chunks)
    owned = ceil_div(chunks, ceil_div(chunks, most - halo))
    return Cut(chunks, owned + halo, owned)


def _cut_words(words: int, window: int) -> Cut:
    return Cut(words, window, words if words <= window else window - 2)
