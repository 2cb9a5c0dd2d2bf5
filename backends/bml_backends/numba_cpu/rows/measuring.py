"""The row engine's measurements.

For d_perp, each row is shifted by its number, which brings the cells of a diagonal under each
other. The rows are then added up bit by bit, with one vector for each binary digit of the sums.
"""

from typing import Any, NamedTuple

from bml._util.jit import inline
from bml.model.noise import Words
from bml_backends.numba_cpu.rows.layout import (
    COUNT_DIGITS,
    COUNTED_ROWS,
    DIAGONAL,
    IS_OWNED,
    PLACE,
    Bands,
)
from bml_backends.numba_cpu.rows.rule import StoredRow
from bml_backends.numba_cpu.simd import offset, pointer_to
from bml_backends.numba_cpu.tracing import (
    BITS,
    LANES,
    BitCounts,
    H,
    Mutable,
    V,
    Value,
    loop,
    traced,
)

_ROWS_IN_A_SUM = 2**COUNT_DIGITS - BITS
_WORD_PITCH = 2 * COUNT_DIGITS * LANES


class _Sums(NamedTuple):
    """Some consecutive words of the sums. Kernels fill it with a pointer and integers."""

    digits: Any
    words: Any
    period: Any


@traced
def count_pairs(bands: Bands, pairs: Value) -> None:
    """Add d_parallel to `pairs`. It needs a halo of one row."""
    for stored in loop(bands.first, bands.end):
        row, below = StoredRow(bands, stored), StoredRow(bands, stored + 1)
        count = BitCounts(row.zero)
        for word, is_last in row.words(count):
            h, v = row.cars(word)
            to_the_right = row.to_the_right(h, row.cars(0 if is_last else word + 1)[H], is_last)
            count.add(h & to_the_right | v & below.cars(word)[V])
        pairs[0] += row.owned(count[0])


@inline
def count_diagonals(bands: Bands, digits: Words, counts: Words) -> None:
    """Fill `counts[place, species, n]` with the cars on diagonal n.

    It has 32 entries more than there are diagonals, and they stand for the first ones again.
    """
    for index in range(counts.size):  # A slice would take much longer to compile.
        pointer_to(counts)[index] = 0
    sums, diagonals = pointer_to(digits), counts.shape[2] - BITS
    # Words that lie a period apart hold the same diagonals.
    period = diagonals // min(BITS, diagonals & -diagonals)
    for first in range(bands.first, bands.end, _ROWS_IN_A_SUM):
        rows = min(_ROWS_IN_A_SUM, bands.end - first)
        for row in range(0, rows, COUNTED_ROWS):
            _add_rows(bands, first + row, row, sums)
        words = bands.words + (rows + BITS - 1) // BITS
        stretch = period * ((2**LANES - 1) // rows)  # Its folded sums fit in `LANES` digits.
        for word in range(0, words, stretch):
            part = _Sums(offset(sums, word * _WORD_PITCH), min(stretch, words - word), period)
            _empty_sums(bands, first, part, pointer_to(counts), diagonals, BITS % diagonals)


@traced
def _add_rows(bands: Bands, first: Value, shift: Value, sums: Value) -> None:
    """Add some rows to `sums[word, species, digit]`, the first of them `shift` cells along."""
    rows = [StoredRow(bands, first + k) for k in range(COUNTED_ROWS)]
    owned, zero = [row.facts[IS_OWNED] for row in rows], rows[0].zero

    def add_word(word: Value, species: Value, has_lower: bool, has_own: bool) -> None:
        carries = []
        for k, row in enumerate(rows):
            cells = row.word(word).moved(species)
            own, lower = cells[0] if has_own else zero, cells[-2] if has_lower else zero
            carries.append(own.joined_left_where(owned[k], lower, (shift & BITS - 1) + k))
        _add_bits(sums.moved(((word + (shift >> 5)) * 2 + species) * COUNT_DIGITS), carries)

    start = first.like(0)
    for species in loop(start, 2):
        add_word(start, species, has_lower=False, has_own=True)
        for word in loop(start + 1, bands.words):
            add_word(word, species, has_lower=True, has_own=True)
        add_word(bands.words, species, has_lower=True, has_own=False)


def _add_bits(digits: Value, carries: list[Value]) -> None:
    """A carry-save adder. The number of `carries` is a power of two."""
    for k in range(COUNT_DIGITS):
        digit, addends, carries = digits[k], carries, []
        if len(addends) == 1:
            addends.append(digit.like(0))
        for a, b in zip(addends[::2], addends[1::2], strict=True):
            carries.append(a & b | (a ^ b) & digit)
            digit ^= a ^ b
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
    """Move `sums`, which began at stored row `first`, to the `counts` of each lane's lattice."""
    row = StoredRow(bands, first)
    for species in loop(first.like(0), 2):
        start = (bands.lanes[PLACE] * 2 + species) * (diagonals + BITS)
        diagonal = Mutable(row.facts[DIAGONAL])
        for word in loop(first.like(0), sums.words.minimum(sums.period)):
            vectors = _fold(sums, word, species, row.zero)
            index = start + diagonal.get()
            for lane, fields in enumerate(_transpose_lanes(_transpose_bits(vectors))):
                for k in range(BITS // LANES):
                    counts.at(index.lane(lane))[k] += fields >> k * LANES & 2**LANES - 1
            following = diagonal.get() + diagonals_per_word
            diagonal.set(following.minimum(following - diagonals))


def _fold(sums: _Sums, first_word: Value, species: Value, zero: Value) -> list[Value]:
    """Add up and clear the words with the same diagonals, which then share one transposition."""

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
            a = digit.get()
            digit.set(a ^ b ^ carry)
            carry = a & b | (a ^ b) & carry
    return [digit.get() for digit in total]


def _transpose_bits(vectors: list[Value]) -> list[Value]:
    """In every field of `LANES` bits, bit j of vector k changes places with bit k of vector j."""
    vectors = vectors.copy()
    for distance in (2**level for level in range(LANES.bit_length() - 1)):
        lower_bits = sum(1 << bit for bit in range(BITS) if not bit & distance)
        for k in (k for k in range(LANES) if not k & distance):
            differing = (vectors[k] >> distance ^ vectors[k + distance]) & lower_bits
            vectors[k] ^= differing << distance
            vectors[k + distance] ^= differing
    return vectors


def _transpose_lanes(vectors: list[Value]) -> list[Value]:
    """Lane j of vector k changes places with lane k of vector j."""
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
    """From `counts[segment, place, species, n]`, which it uses up."""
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
