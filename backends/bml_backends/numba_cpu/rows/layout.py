"""The memory layout of the row engine.

A vector's lanes are shared among the lattices of a group, and then among the bands of rows into
which each is cut. Above and below a band lie copies of its neighbours' rows, its halo. A lattice
with few rows is also cut lengthwise into stretches of whole words, which meet at seams.

For threads, a lattice is first cut into segments of rows that overlap. Each is stepped as a torus
of its own. That spoils some rows at each end in every step, and the overlap lasts for an epoch.
"""

from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bml._util.arrays import Ints
from bml._util.checks import PER_CELL
from bml.model import Model
from bml.model.model import is_noisy
from bml.model.noise import Words
from bml.model.packing import words_in
from bml.model.sparse_noise import MOST_BLOCK_STEPS
from bml_backends.numba_cpu import simd
from bml_backends.numba_cpu.tracing import BITS, LANES
from bml_backends.numba_cpu.tuning import Tuning

BLOCK = 4 if simd.HAS_AVX512 else 1
"""The number of lattice rows that the generated code holds in registers at once."""
TILE = 4
"""The number of rows that one pass updates before the next follows, when steps are interleaved."""
CHAINS = 3 if simd.HAS_AVX512 else 2
"""The number of vectors whose Philox rounds are interleaved."""
COUNTED_ROWS = 8
"""The number of rows that are added at once when cars are counted per diagonal."""
COUNT_DIGITS = 8
"""The number of bits in each running count of the cars on a diagonal."""

_FEWEST_WORDS_TO_CUT = 8
_WORDS_FOR_A_SEAM = 2
"""The cost of beginning and ending a row, relative to that of one word."""
_DEEPEST_WAVE = 8
_FEWEST_ROWS_IN_A_SEGMENT = 32
_NOISE_COST = 16
"""The cost of a cell update with per-cell noise, relative to one without."""

# The vectors that describe a stored row.
NUMBER, IS_OWNED, DIAGONAL = range(3)
FACTS = 3

# The vectors that describe the bands.
NEXT_BAND, PREVIOUS_BAND, IS_LONG, BAND, PLACE = range(5)  # PLACE is its lattice's in the group.
# And the stretches. The last stored word has LAST_CELLS cells, which the mask LAST_IN_USE covers.
NEXT_STRETCH, PREVIOUS_STRETCH, FIRST_WORD, LAST_CELLS, LAST_IN_USE = range(5, 10)

# What the kernel adds up. The last four are for open edges, and FREE_MOVES is only what the
# changes since the last sample add to those.
PAIRS, D_PERP, MOVES, EXITS, H_CHANGE, V_CHANGE, FREE_MOVES = range(7)
POSITIONS = EXITS  # A torus has no exits. See displacement.py.
MARGIN = 2
"""The number of extra rows and columns stored for an open lattice, as edges.py explains."""

# A segment's scratch arrays.
BUFFERS, LISTED_CARS, LISTED_PLACES, DIGITS = range(4)

# The state of a queue of sparse events. It begins with room for one draw in each lane.
QUEUE_TIME, HEADS = LANES, LANES + 3


class Demands(NamedTuple):
    """The planes, halo rows and buffers that the row engine must allocate for a program."""

    rule_planes: int
    planes: int
    halo: int
    """The most rows above or below a band of rows that one step, or fused pair of steps, reads."""
    lag: int
    """The most rows by which a pass's results trail the row that the pass is reading."""
    reach: int
    """The most rows that a cell's effect can travel in two steps."""
    passes: int
    """The most passes over the rows that one step needs."""
    buffers: int
    """The most rows of intermediate results that one pass buffers."""
    queues: int


class Banding(NamedTuple):
    rows: int
    columns: int
    words: int
    """The most words of a row that one lane holds. Lanes differ by at most one word."""
    diagonals: int
    margin: int
    segments: int
    overlap: int
    """The number of its neighbours' rows that a thread's segment also holds, at each end."""
    bands: int
    """The number of bands of adjacent rows into which each segment is cut."""
    lanes: int
    """The number of vector lanes per segment of a lattice: one for each stretch of each band."""
    longest: int
    """The most lattice rows that one lane holds. Lanes differ by at most one row."""
    depth: int
    """The most steps, or fused pairs of steps, that are interleaved in one trip through memory."""
    tile: int
    """The number of rows that one pass updates before the next pass follows."""
    halo: int
    first: int
    """The storage index of each lane's first row. The halo and some padding come before it."""
    epoch: int
    """The most steps between refreshes of the segments' overlap, or 0 if none is ever needed."""
    rule_planes: int
    buffers: int
    is_exclusive: bool
    """Whether the rule is known to conserve cars on a torus, and never to put two in a cell."""

    def cost(self, lattices: int) -> int:
        groups = -(-lattices * self.lanes // LANES)
        return groups * (self.longest + self.halo + BLOCK) * (self.words + _WORDS_FOR_A_SEAM)

    def stretches(self) -> list[slice]:
        """Return the words of a row that lie in each stretch. The short stretches come first."""
        count = self.lanes // self.bands
        short = count * self.words - words_in(self.columns)
        edges = (k * self.words - min(k, short) for k in range(count + 1))
        return [slice(*ends) for ends in pairwise(edges)]


class Tables(NamedTuple):
    """The lookup tables that follow from a `Banding`."""

    facts: Words
    """Each row's `NUMBER`, `IS_OWNED` and `DIAGONAL`, by segment, stored row, fact and lane."""
    lanes: Words
    """Constants for each vector lane, indexed by kind (such as `NEXT_BAND`) and lane."""
    owners: Ints
    """Where each lattice row is stored, copies aside, as (segment, stored row, band)."""


class RowPlanes(NamedTuple):
    banding: Banding
    tables: Tables
    planes: Words
    """The cells, indexed by group, segment, stored row, word, plane and lane."""
    keys: Words
    """The Philox key of each lane's lattice, indexed by group, half of the key, and lane."""
    scratch: Words
    """The scratch arrays, indexed by segment, purpose (such as `BUFFERS`), vector and lane."""
    sums: Ints
    """The running counts of the current sample, indexed by segment, quantity and lane."""
    notes: Ints
    """Scratch in which waves.py tracks the row that each pass has reached, by segment and pass."""
    events: Words
    """The sparse events of one step, indexed by group, segment, row of events, word and lane.

    Row 0 is empty, and each stored row then has one for each random draw. A row's last word names
    the row to read instead: row 0 unless there are events, so that weak noise uses little cache.
    """
    queue_lists: Ints
    queue_states: Ints
    """The clock and list heads of each queue of sparse events, by group, segment and draw."""


class Bands(NamedTuple):
    """The pointers and sizes with which generated code reaches one segment of `RowPlanes`."""

    plane: Any
    facts: Any
    words: Any
    planes: Any
    top: Any
    """The bit position of the lattice's last column within the last word of a row."""
    first: Any
    end: Any
    """The end of the range of stored rows to work on, which begins at `first`."""
    events: Any
    queues: Any
    lanes: Any
    halo: Any = None
    rows: Any = None
    """The number of rows of the whole lattice."""
    inner_rows: Any = None
    inner_columns: Any = None
    """The number of columns without the margin of an open lattice."""
    band_bits: Any = None
    """The base-2 logarithm of `Banding.bands`, the number of lanes per lattice."""


def has_few_rows(model: Model) -> bool:
    """Whether the rows of a lattice may be cut into stretches, as too few of them fill a vector."""
    rows, columns = model.shape
    return rows < 2 * LANES and words_in(columns) >= _FEWEST_WORDS_TO_CUT and not model.is_open


def work_in_a_step(model: Model) -> int:
    """Return the cost of a step, in cell updates without noise."""
    return model.cells * (_NOISE_COST if _draws_by_cell(model) else 1)


def _draws_by_cell(model: Model) -> bool:
    return is_noisy(model) and model.noise == PER_CELL


@lru_cache(maxsize=1024)
def best_banding(
    model: Model, demands: Demands, threads: int, tuning: Tuning, lattices: int
) -> Banding:
    margin = MARGIN * model.is_open
    rows, columns = (side + margin for side in model.shape)
    segments, overlap = _segments(model, demands, threads, tuning)
    height = _height(rows, segments, overlap)
    diagonals = model.diagonals + model.is_open  # An empty one keeps the last from the first.
    epoch = 2 * ((overlap - 1) // demands.reach) if overlap and demands.reach else 0

    def cut_into(bands: int, stretches: int) -> Banding:
        words = -(-words_in(columns) // stretches)
        row_bytes = words * demands.planes * LANES * 4
        longest, depth, tile = -(-height // bands), 1, BLOCK * CHAINS * max(2, 64 // words)
        if not _draws_by_cell(model) and longest * row_bytes <= tuning.cache_bytes:
            tile = longest + 2 * demands.halo
        elif model.is_deterministic:
            in_cache = tuning.cache_bytes // ((TILE + demands.halo) * demands.passes * row_bytes)
            deepest = min(_DEEPEST_WAVE, in_cache, longest // (8 * max(1, demands.halo)))
            depth, tile = max(1, deepest), TILE if deepest > 1 else tile
        halo = max(1, depth * demands.halo)  # A measurement needs one row.
        spacing = longest, depth, tile, halo, halo + demands.lag, epoch
        room = demands.rule_planes, demands.buffers
        sizes = rows, columns, words, diagonals, margin, segments, overlap, bands, bands * stretches
        return Banding(*sizes, *spacing, *room, is_exclusive=not model.rule)

    most_stretches = words_in(columns) // 2 if has_few_rows(model) else 1
    options = [
        cut_into(bands, stretches)
        for bands in _powers_of_two(min(height, LANES))
        for stretches in _powers_of_two(min(most_stretches, LANES // bands))
    ]
    return min(options, key=lambda banding: banding.cost(lattices))


def _powers_of_two(highest: int) -> list[int]:
    return [2**k for k in range(highest.bit_length())]


def _segments(model: Model, demands: Demands, threads: int, tuning: Tuning) -> tuple[int, int]:
    """Return into how many segments to cut a lattice for threads, and their overlap in rows."""
    reach, work = max(1, demands.reach), work_in_a_step(model)
    rows = model.shape[0] // reach
    # An epoch of this many steps should be worth a thread.
    segments = min(
        threads, rows // _FEWEST_ROWS_IN_A_SEGMENT, 64 * work // tuning.updates_per_thread
    )
    if segments < 2:
        return 1, 0
    waves = -(-tuning.updates_per_thread * segments // (2 * _DEEPEST_WAVE * work))
    # A measurement needs one unspoilt row more.
    return segments, demands.reach * min(waves * _DEEPEST_WAVE, rows // segments // 8) + 1


def _height(rows: int, segments: int, overlap: int) -> int:
    return -(-rows // segments) + 2 * overlap


def arrange(banding: Banding, demands: Demands, words: Words, keys: Words) -> RowPlanes:
    """Allocate the row engine's arrays, and copy the packed lattices and noise keys into them."""
    per_group, tables, stretches = LANES // banding.lanes, _tables(banding), banding.stretches()
    if words.shape[1] < banding.rows:
        words = np.pad(words, [(0, 0), (0, MARGIN), (0, banding.words - words.shape[2]), (0, 0)])
    groups, (segments, rows) = -(-len(words) // per_group), tables.facts.shape[:2]
    shape = groups, segments, rows, banding.words, demands.planes, LANES
    planes = simd.aligned_zeros(np.uint32, *shape)
    lane_keys = simd.aligned_zeros(np.uint32, groups, 2, LANES)
    for lane in range(LANES):
        members = slice(lane // banding.lanes, None, per_group)
        stretch = words[members, :, stretches[lane % banding.lanes // banding.bands]]
        stored = stretch.take(tables.facts[..., NUMBER, lane], axis=1)
        planes[: len(stored), ..., : stretch.shape[2], : banding.rule_planes, lane] = stored
        lane_keys[: len(stored), :, lane] = keys[members]
    passes = banding.depth * demands.passes
    listed = min(banding.tile, rows) + 2 * banding.halo + passes * max(BLOCK, CHAINS)
    per_word = max(passes * demands.buffers, listed * (demands.passes > 1), 2 * COUNT_DIGITS)
    vectors = (banding.words + 2**COUNT_DIGITS // BITS) * per_word + CHAINS
    vectors = max(vectors, words_in(banding.rows) + 1)  # For the events of the entrances.
    queues = groups, segments, demands.queues
    events = 1 + rows * demands.queues, banding.words + 1
    return RowPlanes(
        banding,
        tables,
        planes,
        lane_keys,
        scratch=simd.aligned_zeros(np.uint32, segments, DIGITS + 1, vectors, LANES),
        sums=simd.aligned_zeros(np.int64, segments, FREE_MOVES + 1, LANES),
        notes=simd.aligned_zeros(np.int64, segments, -(-passes // 8) * 8, 3),
        events=simd.aligned_zeros(np.uint32, groups, segments, *events, LANES),
        queue_lists=np.zeros((*queues, rows * banding.words * LANES, 3), np.int32),
        queue_states=np.zeros((*queues, HEADS + MOST_BLOCK_STEPS), np.int64),
    )


def gather(stored: RowPlanes, slots: Ints) -> Words:
    """Return the lattices at the storage indices `slots`, as bit-packed rows."""
    banding, (segment, row, band) = stored.banding, stored.tables.owners.T
    group, place = np.divmod(slots[:, np.newaxis], LANES // banding.lanes)
    parts = []
    for number, stretch in enumerate(banding.stretches()):
        lane = place * banding.lanes + number * banding.bands + band
        length = stretch.stop - stretch.start
        parts.append(stored.planes[group, segment, row, :length, : banding.rule_planes, lane])
    return np.concatenate(parts, axis=2) if parts[1:] else parts[0]


@lru_cache(maxsize=64)
def _tables(banding: Banding) -> Tables:
    rows, segments, bands = banding.rows, banding.segments, banding.bands
    lane = np.arange(LANES)
    band = lane % bands
    band_edges = np.arange(bands + 1) * _height(rows, segments, banding.overlap) // bands
    heights = np.diff(band_edges)[band]
    lanes = simd.aligned_zeros(np.uint32, LAST_IN_USE + 1, LANES)
    lanes[NEXT_BAND] = lane - band + (band + 1) % bands
    lanes[PREVIOUS_BAND] = lane - band + (band - 1) % bands
    lanes[IS_LONG] = (2**BITS - 1) * (heights == banding.longest)
    lanes[BAND], lanes[PLACE] = band, lane // banding.lanes
    _describe_stretches(banding, lanes)

    below = max(banding.halo + max(BLOCK, CHAINS), COUNTED_ROWS)
    within = np.arange(-banding.first, banding.longest + below)[:, np.newaxis]
    edges = np.arange(segments + 1).reshape(-1, 1, 1) * rows // segments
    number = edges[:-1] - banding.overlap + band_edges[band] + within
    is_owned = (within >= 0) & (within < heights) & (number >= edges[:-1]) & (number < edges[1:])
    facts = simd.aligned_zeros(np.uint32, segments, len(within), FACTS, LANES)
    facts[:, :, NUMBER] = number % rows
    facts[:, :, DIAGONAL] = (number + BITS * lanes[FIRST_WORD]) % banding.diagonals
    facts[:, :, IS_OWNED] = (2**BITS - 1) * is_owned

    owners = np.argwhere(is_owned[..., :bands])
    return Tables(facts, lanes, owners[np.argsort(number[tuple(owners.T)])])


def _describe_stretches(banding: Banding, lanes: Words) -> None:
    """Fill in the vectors of `lanes` from `NEXT_STRETCH` on."""
    stretches = banding.stretches()
    for lane in range(LANES):
        own = lane % banding.lanes
        stretch = stretches[own // banding.bands]
        lanes[NEXT_STRETCH, lane] = lane - own + (own + banding.bands) % banding.lanes
        lanes[PREVIOUS_STRETCH, lane] = lane - own + (own - banding.bands) % banding.lanes
        last_word = stretch.start + banding.words - 1
        cells = min(BITS * stretch.stop, banding.columns) - BITS * last_word
        lanes[FIRST_WORD, lane], lanes[LAST_CELLS, lane] = stretch.start, cells
        lanes[LAST_IN_USE, lane] = 2**cells - 1
