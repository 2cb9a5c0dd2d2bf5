"""Measures d_parallel and d_perp in the row engine.

For d_perp, each row is shifted by its number, which brings the cells of a diagonal under each
other. The rows are then added up bit by bit, with one vector for each binary digit of the sums.
"""

from typing import Any, NamedTuple

from bml._util.jit import inline
from bml.model.noise import Words
from bml_backends.numba_cpu.bit_counts import BitCounts, full_adder
from bml_backends.numba_cpu.rows import layout
from bml_backends.numba_cpu.rows.layout import COUNT_DIGITS, COUNTED_ROWS, IS_OWNED, Bands
from bml_backends.numba_cpu.rows.stored_rows import Seams, StoredRow
from bml_backends.numba_cpu.simd import offset, pointer_to
from bml_backends.numba_cpu.tracing import BITS, LANES, H, Mutable, V, Value, loop, switch, traced

ROWS_IN_A_SUM = 2**COUNT_DIGITS - BITS
_WORD_PITCH = 2 * COUNT_DIGITS * LANES


class _Sums(NamedTuple):
    """Counts of cars per diagonal, one vector per bit. Diagonals recur every `period` words."""

    digits: Any
    words: Any
    period: Any


@traced
def count_pairs(bands: Bands, is_exclusive: Value, pairs: Value) -> None:
    """Add d_parallel to `pairs`. One row of the halo must be up to date."""
    seams, last = Seams(bands), bands.words - 1
    second_last = last - last.minimum(last.like(1))  # One word alone has the cell that matters.
    for shares_a_count in switch(is_exclusive, (True, False)):
        for stored in loop(bands.first, bands.end):
            row, below = StoredRow(bands, stored), StoredRow(bands, stored + 1)
            count = BitCounts(row.zero, per_iteration=2 - shares_a_count)
            preceding = Mutable(seams.preceding(row.word(second_last)[H], row.word(last)[H]))
            for word in count.iterations(bands.words):
                h = row.word(word)[H]
                h_pairs = h & h.joined_left(preceding.get(), 1)
                v_pairs = row.word(word)[V] & below.word(word)[V]
                for found in [h_pairs | v_pairs] if shares_a_count else [h_pairs, v_pairs]:
                    count.add(found)
                preceding.set(h)
            pairs[0] += (count[0] & row.facts[IS_OWNED]).widened()


@inline
def count_diagonals(bands: Bands, digits: Words, counts: Words) -> None:
    """Fill `counts[lattice, species, n]` with the number of cars on diagonal n.

    The last axis has 32 extra entries, which `d_perp` adds to the first diagonals.
    """
    for index in range(counts.size):  # A slice would take much longer to compile.
        pointer_to(counts)[index] = 0
    sums, diagonals = pointer_to(digits), counts.shape[2] - BITS
    # Words that lie a period apart hold the same diagonals.
    period = diagonals // min(BITS, diagonals & -diagonals)
    for first in range(bands.first, bands.end, ROWS_IN_A_SUM):
        rows = min(ROWS_IN_A_SUM, bands.end - first)
        for row in range(0, rows, COUNTED_ROWS):
            _add_rows(bands, first + row, row, sums)
        words = bands.words + (rows + BITS - 1) // BITS
        stretch = period * ((2**LANES - 1) // rows)  # Its folded sums fit in `LANES` digits.
        for word in range(0, words, stretch):
            part = _Sums(offset(sums, word * _WORD_PITCH), min(stretch, words - word), period)
            _empty_sums(bands, first, part, pointer_to(counts), diagonals, BITS % diagonals)


@traced
def _add_rows(bands: Bands, first: Value, shift: Value, sums: Value) -> None:
    """Add `COUNTED_ROWS` rows to the counts `sums`, with the kth shifted by `shift` + k cells."""
    rows = [StoredRow(bands, first + k) for k in range(COUNTED_ROWS)]
    owned, zero = [row.facts[IS_OWNED] for row in rows], rows[0].zero

    def add_word(word: Value, species: Value, has_lower: bool, has_own: bool) -> None:
        carries = []
        for k, row in enumerate(rows):
            own = row.word(word).moved(species)[0] if has_own else zero
            lower = row.word(word - 1).moved(species)[0] if has_lower else zero
            carries.append(own.joined_left_where(owned[k], lower, (shift & BITS - 1) + k))
        add_bits(sums.moved(((word + (shift >> 5)) * 2 + species) * COUNT_DIGITS), carries)

    start = first.like(0)
    for species in loop(start, 2):
        add_word(start, species, has_lower=False, has_own=True)
        for word in loop(start + 1, bands.words):
            add_word(word, species, has_lower=True, has_own=True)
        add_word(bands.words, species, has_lower=True, has_own=False)


def add_bits(digits: Value, carries: list[Value]) -> None:
    """Add 2ⁿ vectors bit by bit to counters whose binary digit k is in the vector `digits[k]`."""
    for k in range(COUNT_DIGITS):
        digit, addends, carries = digits[k], carries, []
        if len(addends) == 1:
            addends.append(digit.like(0))
        for a, b in zip(addends[::2], addends[1::2], strict=True):
            digit, carry = full_adder(a, b, digit)
            carries.append(carry)
        digits[k] = digit


@traced
def _empty_sums(
    bands: Bands,
    first: Value,
    sums: _Sums,
    counts: Value,
    diagonals: Value,
    diagonals_per_word: Value,
) -> None:
    """Add the bit-sliced `sums` of the rows from `first` on to the integer `counts`; clear them."""
    row = StoredRow(bands, first)
    for species in loop(first.like(0), 2):
        start = (bands.lanes[layout.PLACE] * 2 + species) * (diagonals + BITS)
        diagonal = Mutable(row.facts[layout.DIAGONAL])
        for word in loop(first.like(0), sums.words.minimum(sums.period)):
            vectors = _fold(sums, word, species, row.zero)
            index = start + diagonal.get()
            for lane, fields in enumerate(_transpose_lanes(_transpose_bits(vectors))):
                for k in range(BITS // LANES):
                    counts.at(index.lane(lane))[k] += fields >> k * LANES & 2**LANES - 1
            following = diagonal.get() + diagonals_per_word
            diagonal.set(following.minimum(following - diagonals))


def _fold(sums: _Sums, first_word: Value, species: Value, zero: Value) -> list[Value]:
    """Sum and clear every `sums.period`-th word of `sums`, as those count the same diagonals."""

    def take(word: Value) -> list[Value]:
        digits = sums.digits.moved((word * 2 + species) * COUNT_DIGITS)
        taken = [digits[k] if k < COUNT_DIGITS else zero for k in range(LANES)]
        for k in range(COUNT_DIGITS):
            digits[k] = zero
        return taken

    total = list(map(Mutable, take(first_word)))
    for word in loop(first_word + sums.period, sums.words, sums.period):
        carry = zero
        for digit, b in zip(total, take(word), strict=True):
            found, carry = full_adder(digit.get(), b, carry)
            digit.set(found)
    return [digit.get() for digit in total]


def _transpose_bits(vectors: list[Value]) -> list[Value]:
    """Swap bit j of vector k with bit k of vector j, in every field of `LANES` bits."""
    vectors = vectors.copy()
    for distance in (2**level for level in range(LANES.bit_length() - 1)):
        lower_bits = sum(1 << bit for bit in range(BITS) if not bit & distance)
        for k in (k for k in range(LANES) if not k & distance):
            differing = (vectors[k] >> distance ^ vectors[k + distance]) & lower_bits
            vectors[k] ^= differing << distance
            vectors[k + distance] ^= differing
    return vectors


def _transpose_lanes(vectors: list[Value]) -> list[Value]:
    """Swap lane j of vector k with lane k of vector j."""
    vectors = vectors.copy()
    for distance in (2**level for level in range(LANES.bit_length() - 1)):
        lower = [j + LANES - distance if j & distance else j for j in range(LANES)]
        for k in (k for k in range(LANES) if not k & distance):
            a, b = vectors[k], vectors[k + distance]
            vectors[k] = a.shuffle(lower, b)
            vectors[k + distance] = a.shuffle([j + distance for j in lower], b)
    return vectors


@inline
def d_perp(counts: Words, place: int, is_odd: int) -> int:
    """Return the d_perp of lattice `place` from its cars per diagonal, overwriting `counts`."""
    diagonals = counts.shape[3] - BITS
    for species in range(2):
        cars = counts[0, place, species]
        for segment in range(1, len(counts)):
            more = counts[segment, place, species]
            for n in range(len(cars)):
                cars[n] += more[n]
        for n in range(BITS - 1, -1, -1):
            cars[n] += cars[n + diagonals]
        cars[diagonals] = cars[0]
    moving, waiting, total = counts[0, place, is_odd], counts[0, place, 1 - is_odd], 0
    for n in range(diagonals):
        total += min(moving[n], waiting[n])
        total += min(moving[n], waiting[n + 1])
    return total
