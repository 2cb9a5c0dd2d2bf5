"""The row engine's measurements."""

import numpy as np

from bml._util.arrays import Ints
from bml._util.jit import inline
from bml.model.noise import Words
from bml_backends.numba_cpu.rows.layout import IS_OWNED, NUMBER, Bands, H, RowPlanes, V
from bml_backends.numba_cpu.rows.rule import StoredRow
from bml_backends.numba_cpu.tracing import BITS, Mutable, Value, loop, traced

FIELDS = 16
"""Vectors that hold the counts of 32 places: those of places k and k + 16 share a word."""


@traced
def count_pairs(bands: Bands, pairs: Value) -> None:
    """Add d_parallel to `pairs`. It needs a halo of one row."""
    for stored in loop(bands.first, bands.end):
        row, below = StoredRow(bands, stored), StoredRow(bands, stored + 1)

        def pairs_in(
            word: Value, is_last: bool, row: StoredRow = row, below: StoredRow = below
        ) -> Value:
            h, v = row.cars(word)
            to_the_right = row.to_the_right(h, row.cars(0 if is_last else word + 1)[H], is_last)
            return (h & to_the_right | v & below.cars(word)[V]).popcount()

        count = Mutable(pairs_in(row.last, True))
        for word in loop(stored.like(0), row.last):
            count.add(pairs_in(word, False))
        pairs[0] += row.owned(count.get())


@traced
def count_skewed(bands: Bands, species: Value, first: Value, end: Value, counts: Value) -> None:
    """Count one species in up to 32 rows, by its place: the column, plus the row from `first`."""
    zero = bands.facts[0].like(0)
    for word in loop(first.like(0), bands.words + 1):
        has_lower, has_own = zero.below(zero.like(word)), zero.like(word).below(bands.words)
        in_bytes = [Mutable(zero) for _ in range(8)]
        for stored in loop(first, end):
            cells = (row := StoredRow(bands, stored)).word(word).moved(species)
            skewed = (cells[0] & has_own).joined_left(cells[-2] & has_lower, stored - first)
            for bit, count in enumerate(in_bytes):
                count.add(skewed >> bit & (row.facts[IS_OWNED] & 0x01010101))
        fields = counts.moved(word * FIELDS)
        for bit, count in enumerate(in_bytes):
            fields[bit] += count.get() & 0x00FF00FF
            fields[bit + 8] += count.get() >> 8 & 0x00FF00FF


@inline
def d_perp(stored: RowPlanes, skewed: Words, place: int, is_odd: int, on_diagonal: Ints) -> int:
    """From `skewed[species, word, field, lane]`, for the lattice at `place` in its group."""
    banding = stored.banding
    diagonals = banding.diagonals
    for species in range(2):
        for n in range(diagonals):
            on_diagonal[species, n] = 0
        for lane in range(place * banding.bands, (place + 1) * banding.bands):
            n = int(stored.facts[banding.depth + 1, NUMBER, lane]) % diagonals
            for k in range(banding.columns + banding.longest - 1):
                pair = np.int64(skewed[species, k // BITS, k % FIELDS, lane])
                on_diagonal[species, n] += pair >> (k & 16) & 0xFFFF
                n = n + 1 if n + 1 < diagonals else 0
    total = 0
    for n in range(diagonals):
        moving, following = on_diagonal[is_odd, n], n + 1 if n + 1 < diagonals else 0
        total += min(moving, on_diagonal[1 - is_odd, n])
        total += min(moving, on_diagonal[1 - is_odd, following])
    return int(total)
