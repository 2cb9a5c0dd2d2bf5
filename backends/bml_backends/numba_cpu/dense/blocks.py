"""A few neighbouring columns, which the dense engine holds in registers one word at a time."""

from typing import Any, NamedTuple

from bml_backends.numba_cpu.dense import layout
from bml_backends.numba_cpu.dense.layout import Ring
from bml_backends.numba_cpu.tracing import BITS, V, Value


class Strips(NamedTuple):
    """One segment of one group. Kernels fill it with pointers and integers."""

    plane: Any
    """Column 0 of word 0."""
    lanes: Any
    """The segment's table of lanes."""
    words: Any
    pitch: Any
    """Vectors from one word to the next."""
    along: Any
    """Lanes that one column takes."""


class Block:
    """The columns from `first` on."""

    def __init__(self, strips: Strips, first: Value, ring: Ring = Ring.RAGGED) -> None:
        self.first, self.ring = first, ring
        self.lanes: Value = strips.lanes
        self.last_word: Value = strips.words - 1
        self._start: Value = strips.plane.moved(first * 2)
        self._pitch = strips.pitch

    def word(self, word: Value | int) -> Value:
        """A pointer, at which column c has its H cars in vector 2c and its V cars in 2c + 1."""
        return self._start.moved(self._pitch * word)

    def short_bands(self, x: Value) -> Value:
        """Keep the bits of the bands that have no last word."""
        return x & ~self.lanes[layout.LONG_BANDS]

    def from_next_band(self, x: Value) -> Value:
        """Bits beyond the last band are left dirty."""
        if self.ring is Ring.ONE_WORD:
            return x >> 1 | x << self.lanes[layout.TOP_BIT]
        return x >> 1 | x.permute(self.lanes[layout.NEXT_LANE]) << BITS - 1

    def from_previous_band(self, x: Value) -> Value:
        if self.ring is Ring.ONE_WORD:
            return (x << 1 | x >> self.lanes[layout.TOP_BIT]) & self.lanes[layout.LONG_BANDS]
        return x << 1 | x.permute(self.lanes[layout.PREVIOUS_LANE]) >> BITS - 1

    def v_cars_above(self, word: Value | int, column: int) -> Value:
        """The V cars that are heading for a word."""
        at = 2 * column + V
        if word != 0:
            return self.word(word - 1)[at]
        ends = self.word(self.last_word)[at]
        if self.ring is Ring.RAGGED:
            ends |= self.short_bands(self.word(self.last_word - 1)[at])
        return self.from_previous_band(ends)
