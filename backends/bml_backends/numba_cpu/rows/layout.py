"""How the row engine keeps lattices.

A vector's lanes are shared among the lattices of a group, and then among the bands of rows into
which each is cut. Above and below a band lie copies of its neighbours' rows, its halo.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Ints
from bml.model import Model, noise
from bml.model.noise import Words
from bml_backends.numba_cpu import simd
from bml_backends.numba_cpu.tracing import LANES
from bml_backends.row_words import words_in

H, V = 0, 1

BLOCK = 4 if simd.HAS_AVX512 else 2
"""Rows that a double step holds in registers at once."""

_DEEPEST_WAVE = 8

# The vectors that describe a stored row.
NUMBER, IS_OWNED, NEXT_BAND, PREVIOUS_BAND = range(4)
FACTS = 4


class Banding(NamedTuple):
    columns: int
    words: int
    diagonals: int
    bands: int
    """Of one lattice."""
    longest: int
    """Rows in the longest band. No band has more than one fewer."""
    depth: int
    """Double steps that follow each other through the cache, and so the rows of a halo."""

    @property
    def first(self) -> int:
        """The stored row at which a band begins. One above the halo is read, and never used."""
        return self.depth + 1

    def cost(self, lattices: int) -> int:
        return -(-lattices * self.bands // LANES) * (self.longest + self.depth + BLOCK)


class RowPlanes(NamedTuple):
    banding: Banding
    planes: Words
    """Indexed by group, stored row, word, species and lane."""
    facts: Words
    """Indexed by stored row, one of the facts named above, and lane."""
    round_keys: NDArray[np.uint64]
    """Philox's keys, by group, round, word and lane."""


class Bands(NamedTuple):
    """One group. Kernels fill it with pointers and integers."""

    plane: Any
    facts: Any
    words: Any
    top: Any
    """The bit of the last column in its word."""
    first: Any
    end: Any
    """The stored rows at which the longest band begins and ends."""


@lru_cache(maxsize=1024)
def best_banding(model: Model, lattices: int, cache_bytes: int) -> Banding:
    rows, columns = model.shape
    row_bytes = words_in(columns) * 2 * LANES * 4

    def with_bands(bands: int) -> Banding:
        longest, depth = -(-rows // bands), 1
        if model.is_deterministic and longest * row_bytes > cache_bytes:
            depth = max(1, min(_DEEPEST_WAVE, cache_bytes // (BLOCK * row_bytes), longest // 8))
        return Banding(columns, words_in(columns), model.diagonals, bands, longest, depth)

    options = [with_bands(2**k) for k in range(min(rows, LANES).bit_length())]
    return min(options, key=lambda banding: banding.cost(lattices))


def arrange(banding: Banding, words: Words, keys: Words) -> RowPlanes:
    """Lattice k goes to slot k, counting through one group after another."""
    count, rows = words.shape[:2]
    per_group, facts = LANES // banding.bands, _facts(banding, rows)
    groups = -(-count // per_group)
    planes = simd.aligned_zeros(np.uint32, groups, len(facts), banding.words, 2, LANES)
    lane_keys = np.zeros((groups, 1, 2, LANES), np.uint32)
    for lane in range(LANES):
        members = slice(lane // banding.bands, None, per_group)
        filled = len(words[members])
        planes[:filled, ..., lane] = words[members].take(facts[:, NUMBER, lane], axis=1)
        lane_keys[:filled, 0, :, lane] = keys[members]
    steps = np.outer(range(noise.PHILOX_ROUNDS), noise.PHILOX_KEY_STEPS).astype(np.uint32)
    round_keys = simd.aligned_zeros(np.uint64, groups, noise.PHILOX_ROUNDS, 2, LANES)
    round_keys[:] = lane_keys + steps[..., np.newaxis]
    return RowPlanes(banding, planes, facts, round_keys)


def gather(stored: RowPlanes, slots: Ints) -> Words:
    """The words of the lattices in `slots`."""
    banding = stored.banding
    group, place = np.divmod(slots, LANES // banding.bands)
    heights = np.count_nonzero(stored.facts[:, IS_OWNED, : banding.bands], axis=0)
    parts = [
        stored.planes[group, banding.first : banding.first + height, ..., lane]
        for lane, height in zip(
            np.add.outer(range(banding.bands), place * banding.bands), heights, strict=True
        )
    ]
    return np.concatenate(parts, axis=1)


@lru_cache(maxsize=64)
def _facts(banding: Banding, rows: int) -> Words:
    lane = np.arange(LANES)
    band, edges = lane % banding.bands, np.arange(banding.bands + 1) * rows // banding.bands
    within = np.arange(-banding.first, banding.longest + banding.depth + BLOCK)[:, np.newaxis]
    facts = simd.aligned_zeros(np.uint32, len(within), FACTS, LANES)
    facts[:, NUMBER] = (edges[band] + within) % rows
    facts[:, IS_OWNED] = (2**32 - 1) * ((within >= 0) & (within < np.diff(edges)[band]))
    facts[:, NEXT_BAND] = lane - band + (band + 1) % banding.bands
    facts[:, PREVIOUS_BAND] = lane - band + (band - 1) % banding.bands
    return facts
