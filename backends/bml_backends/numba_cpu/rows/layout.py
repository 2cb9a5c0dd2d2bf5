"""How the row engine keeps lattices.

A vector's lanes are shared among the lattices of a group, and then among the bands of rows into
which each is cut. Above and below a band lie copies of its neighbours' rows, its halo.

For threads, a lattice is first cut into segments of rows that overlap. Each is stepped as a torus
of its own. That spoils one row at each end in a double step, and the overlap lasts for an epoch.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from bml._util.arrays import Ints
from bml.model import Model
from bml.model.model import is_noisy
from bml.model.noise import Words
from bml_backends.numba_cpu import simd
from bml_backends.numba_cpu.tracing import BITS, LANES, Value
from bml_backends.numba_cpu.tuning import Tuning
from bml_backends.row_words import words_in

BLOCK = 4 if simd.HAS_AVX512 else 1
"""Rows that a double step holds in registers at once."""
TILE = 4
"""Rows that one double step of a wave takes before the next follows."""
CHAINS = 3 if simd.HAS_AVX512 else 2
"""Vectors whose random numbers are drawn side by side."""
COUNTED_ROWS = 8
"""Rows whose cars are added up at once."""
COUNT_DIGITS = 8
"""Binary digits of such a sum."""

_DEEPEST_WAVE = 8
_FEWEST_ROWS_IN_A_SEGMENT = 32
_NOISE_COST = 16
"""Cell updates without noise that take as long as one with it."""

# The vectors that describe a stored row.
NUMBER, IS_OWNED, DIAGONAL = range(3)
FACTS = 3

# The vectors that describe the bands.
NEXT_BAND, PREVIOUS_BAND, IS_LONG, BAND, PLACE = range(5)  # PLACE is its lattice's in the group.

# What the kernel adds up. The last four are for open edges, and FREE_MOVES is only what the
# changes since the last sample add to those.
PAIRS, D_PERP, MOVES, EXITS, H_CHANGE, V_CHANGE, FREE_MOVES = range(7)
MARGIN = 2
"""The rows and the columns that an open lattice gains, as edges.py explains."""

# A segment's scratch arrays.
PENDING, UNBLOCKED, MOVERS, LISTED_CARS, LISTED_PLACES, DIGITS = range(6)


class Banding(NamedTuple):
    rows: int
    columns: int
    words: int
    diagonals: int
    margin: int
    segments: int
    overlap: int
    """Rows that a segment has at each end beyond its own."""
    bands: int
    """Of one segment of one lattice."""
    longest: int
    """Rows in the longest band. No band has more than one fewer."""
    depth: int
    """Double steps that follow each other through the cache, and so the rows of a halo."""
    chunk: int
    """Rows that a single step takes at once."""

    @property
    def first(self) -> int:
        """The stored row at which a band begins. One above the halo is read, and never used."""
        return self.depth + 1

    def cost(self, lattices: int) -> int:
        return -(-lattices * self.bands // LANES) * (self.longest + self.depth + BLOCK)


class Tables(NamedTuple):
    """What follows from a `Banding`."""

    facts: Words
    """Indexed by segment, stored row, one of the facts named above, and lane."""
    lanes: Words
    """Indexed by one of the vectors that describe the bands, and lane."""
    owners: Ints
    """For each row of a lattice: the segment, stored row and band that own it."""


class RowPlanes(NamedTuple):
    banding: Banding
    tables: Tables
    planes: Words
    """Indexed by group, segment, stored row, word, species and lane."""
    keys: Words
    """Philox's keys, by group, word and lane."""
    scratch: Words
    """Indexed by segment, one of the arrays named above, vector and lane."""
    sums: Ints
    """What has not been reported yet, by segment, quantity and lane."""


class Bands(NamedTuple):
    """One segment of one group. Kernels fill it with pointers and integers."""

    plane: Any
    facts: Any
    lanes: Any
    rows: Any
    """Of the whole lattice."""
    words: Any
    top: Any
    """The bit of the last column in its word."""
    first: Any
    end: Any
    """The stored rows at which the longest band begins and ends."""
    inner_rows: Any
    inner_columns: Any
    """Without the margin."""
    band_bits: Any
    """The logarithm of the number of bands."""


class Chunk(NamedTuple):
    """Some stored rows in the course of a single step. Kernels fill it likewise."""

    first: Any
    end: Any
    pitch: Any
    unblocked: Any
    """The cars of both species that have an empty cell ahead."""
    movers: Any

    def vector(self, stored: Value, word: Value) -> Value:
        """Where a word of a row is in `unblocked` and `movers`."""
        index: Value = word * self.pitch + stored - self.first
        return index


def work_in_a_step(model: Model) -> int:
    """Counted in cell updates without noise."""
    return model.cells * (_NOISE_COST if is_noisy(model) else 1)


@lru_cache(maxsize=1024)
def best_banding(model: Model, threads: int, tuning: Tuning, lattices: int) -> Banding:
    margin = MARGIN * model.is_open
    rows, columns = (side + margin for side in model.shape)
    words, (segments, overlap) = words_in(columns), _segments(model, threads, tuning)
    row_bytes, height = words * 2 * LANES * 4, _height(rows, segments, overlap)
    diagonals = model.diagonals + model.is_open  # An empty one keeps the last from the first.
    sizes = rows, columns, words, diagonals, margin, segments, overlap

    def with_bands(bands: int) -> Banding:
        longest, depth = -(-height // bands), 1
        if model.is_deterministic and longest * row_bytes > tuning.cache_bytes:
            in_cache = tuning.cache_bytes // (TILE * row_bytes)
            depth = max(1, min(_DEEPEST_WAVE, in_cache, longest // 8))
        chunk = min(longest + 1, max(16, 512 // words))
        return Banding(*sizes, bands, longest, depth, -(-chunk // CHAINS) * CHAINS)

    options = [with_bands(2**k) for k in range(min(height, LANES).bit_length())]
    return min(options, key=lambda banding: banding.cost(lattices))


def _segments(model: Model, threads: int, tuning: Tuning) -> tuple[int, int]:
    """Their number and their overlap. Longer epochs mean fewer meetings, but more rows to step."""
    rows, work = model.shape[0], work_in_a_step(model)
    # An epoch of this many steps should be worth a thread.
    segments = min(
        threads, rows // _FEWEST_ROWS_IN_A_SEGMENT, 64 * work // tuning.updates_per_thread
    )
    if segments < 2:
        return 1, 0
    waves = -(-tuning.updates_per_thread * segments // (2 * _DEEPEST_WAVE * work))
    # A measurement needs one unspoilt row more.
    return segments, min(waves * _DEEPEST_WAVE, rows // segments // 8) + 1


def _height(rows: int, segments: int, overlap: int) -> int:
    return -(-rows // segments) + 2 * overlap


def arrange(banding: Banding, words: Words, keys: Words) -> RowPlanes:
    """Lattice k goes to slot k, counting through one group after another."""
    per_group, tables = LANES // banding.bands, _tables(banding)
    if words.shape[1] < banding.rows:
        words = np.pad(words, [(0, 0), (0, MARGIN), (0, banding.words - words.shape[2]), (0, 0)])
    groups = -(-len(words) // per_group)
    planes = simd.aligned_zeros(np.uint32, groups, *tables.facts.shape[:2], banding.words, 2, LANES)
    lane_keys = simd.aligned_zeros(np.uint32, groups, 2, LANES)
    for lane in range(LANES):
        members = slice(lane // banding.bands, None, per_group)
        filled = len(words[members])
        planes[:filled, ..., lane] = words[members].take(tables.facts[..., NUMBER, lane], axis=1)
        lane_keys[:filled, :, lane] = keys[members]
    per_word = max(banding.depth, banding.chunk + 1, 2 * COUNT_DIGITS)
    vectors = (banding.words + 2**COUNT_DIGITS // BITS) * per_word + CHAINS
    vectors = max(vectors, words_in(banding.rows) + 1)  # For the events of the entrances.
    scratch = simd.aligned_zeros(np.uint32, banding.segments, DIGITS + 1, vectors, LANES)
    sums = simd.aligned_zeros(np.int64, banding.segments, FREE_MOVES + 1, LANES)
    return RowPlanes(banding, tables, planes, lane_keys, scratch, sums)


def gather(stored: RowPlanes, slots: Ints) -> Words:
    """The words of the lattices in `slots`."""
    bands, (segment, row, band) = stored.banding.bands, stored.tables.owners.T
    group, place = np.divmod(slots[:, np.newaxis], LANES // bands)
    return stored.planes[group, segment, row, ..., place * bands + band]


@lru_cache(maxsize=64)
def _tables(banding: Banding) -> Tables:
    rows, segments, bands = banding.rows, banding.segments, banding.bands
    place, band = np.divmod(np.arange(LANES), bands)
    band_edges = np.arange(bands + 1) * _height(rows, segments, banding.overlap) // bands
    heights = np.diff(band_edges)[band]
    lanes = simd.aligned_zeros(np.uint32, PLACE + 1, LANES)
    lanes[NEXT_BAND] = place * bands + (band + 1) % bands
    lanes[PREVIOUS_BAND] = place * bands + (band - 1) % bands
    lanes[IS_LONG] = (2**BITS - 1) * (heights == banding.longest)
    lanes[BAND], lanes[PLACE] = band, place

    below = max(banding.depth + BLOCK, COUNTED_ROWS)
    within = np.arange(-banding.first, banding.longest + below)[:, np.newaxis]
    edges = np.arange(segments + 1).reshape(-1, 1, 1) * rows // segments
    number = edges[:-1] - banding.overlap + band_edges[band] + within
    is_owned = (within >= 0) & (within < heights) & (number >= edges[:-1]) & (number < edges[1:])
    facts = simd.aligned_zeros(np.uint32, segments, len(within), FACTS, LANES)
    facts[:, :, NUMBER], facts[:, :, DIAGONAL] = number % rows, number % banding.diagonals
    facts[:, :, IS_OWNED] = (2**BITS - 1) * is_owned

    owners = np.argwhere(is_owned[..., :bands])
    return Tables(facts, lanes, owners[np.argsort(number[tuple(owners.T)])])
