"""Pads bit planes with a periodic halo and flattens them, so that every shift is a slice.

A plane is indexed [lattice, row, word], with the words of bml_backends/row_words.py. XLA compiles
slices to plain vector loops, but not rolls. So the torus is wrapped once for several steps.

A plane may be sheared, which puts cell (i, j) in row i + j. Each row is then a counter-diagonal.
"""

from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bml.model.noise import Words
from bml_backends.programs.kernel_code import WORD_BITS
from bml_backends.row_words import words_in

Margins = tuple[int, int]
"""The number of halo words that a flat array has before the first row, and after the last."""


class Flat(NamedTuple):
    words: Array
    margins: Margins

    def cut(self, margins: Margins, offset: int = 0) -> Array:
        """Return the slice that covers the lattice and `margins`, displaced by `offset` words."""
        end = self.words.shape[1] - self.margins[1] + margins[1]
        return self.words[:, self.margins[0] - margins[0] + offset : end + offset]


class Frame(NamedTuple):
    """The shape of a lattice, with methods that add and remove the halo of its bit planes.

    In a flat array, each row has one word of halo at either end.
    """

    rows: int
    columns: int
    is_sheared: bool = False

    def offset(self, down: int, right: int) -> int:
        """Return the distance in words from a row to the row of the neighbour (down, right)."""
        return (down + right * self.is_sheared) * self.pitch

    @property
    def pitch(self) -> int:
        return words_in(self.columns) + 2

    @property
    def in_use(self) -> Words:
        """A mask for each word of a row, with 1 in the bits that hold cells and 0 in padding."""
        cells = np.arange(WORD_BITS * (self.pitch - 2)) < self.columns
        return np.packbits(cells, bitorder="little").view("<u4").astype(np.uint32)

    def from_rows(self, plane: Any) -> Any:
        """Return a plane of plain rows as this frame stores it."""
        return _sheared(plane, 1) if self.is_sheared else plane

    def to_rows(self, plane: Any) -> Any:
        """Return a stored plane as plain rows."""
        return _sheared(plane, -1) if self.is_sheared else plane

    def wrapped(self, plane: Array, margins: Margins) -> Flat:
        """Return a plane as a flat array, with its halo and padding bits filled periodically."""
        whole = self.columns // WORD_BITS
        ends = [self._word_at(plane, WORD_BITS * k) for k in (-1, *range(whole, self.pitch - 1))]
        wide = jnp.concatenate([ends[0], plane[..., :whole], *ends[1:]], axis=2)
        above, below = (-(-margin // self.pitch) for margin in margins)
        tall = jnp.pad(wide, [(0, 0), (above, below), (0, 0)], mode="wrap")
        return Flat(tall.reshape(len(plane), -1), (above * self.pitch, below * self.pitch))

    def unwrapped(self, flat: Flat) -> Array:
        plane = flat.cut((0, 0)).reshape(-1, self.rows, self.pitch)[..., 1:-1]
        return plane & self.in_use.reshape(1, 1, -1) if self.columns % WORD_BITS else plane

    def _word_at(self, plane: Array, column: int) -> Array:
        """Return a word with the 32 cells of each row from `column` on, wrapping as needed."""
        parts, filled = [], 0
        while filled < WORD_BITS:
            word, bit = divmod((column + filled) % self.columns, WORD_BITS)
            parts.append(plane[..., word : word + 1] >> bit << filled)
            filled += min(WORD_BITS, self.columns - WORD_BITS * word) - bit
        return reduce(or_, parts)


def _sheared(plane: Any, direction: int) -> Any:
    """Roll each column j of a bit plane down by j rows, or up if `direction` is -1.

    The plane is a NumPy or a JAX array, so that the host can do this without compiling.
    """
    xp, (lattices, rows, words) = plane.__array_namespace__(), plane.shape
    # First whole words go down, and then the bits within them.
    row, word = (xp.arange(n, dtype=xp.int32) for n in (rows, words))
    to_top = (-direction * WORD_BITS * word % rows) * words + word
    sources = row[:, np.newaxis] * words + to_top[np.newaxis]
    plane = plane.reshape(lattices, -1).take(sources, axis=1, mode="wrap")
    for distance in 1, 2, 4, 8, 16:
        bits = np.uint32(sum(1 << bit for bit in range(WORD_BITS) if bit & distance))
        plane = plane ^ (plane ^ xp.roll(plane, direction * distance, axis=1)) & bits
    return plane
