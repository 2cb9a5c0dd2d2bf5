"""One branch-free pass of the rule over a range of columns, a vector of them at a time.

A car that moves keeps its column, and a blocked one falls back to the column before. Influence
thus runs towards lower columns, and so does a pass. Words go from the last to the first.
"""

from typing import NamedTuple

from bml._util.jit import inline
from bml_backends.numba_cpu.columns import top_bit
from bml_backends.numba_cpu.layout import Segment
from bml_backends.numba_cpu.simd import (
    LANES,
    Pointer,
    Vector,
    funnel,
    lane_sum,
    load,
    next_lanes,
    offset,
    popcount,
    splat,
    store,
)


class Pass(NamedTuple):
    """What a pass does. Where these are constants, the rest compiles away."""

    move_h: bool
    move_v: bool
    count_blocked: bool
    count_cars: bool
    """Count the cars of each column, and the pairs, as they are before the pass."""


class _Rows(NamedTuple):
    """Where one word of every column is, and where the ring of rows joins it to the word above."""

    h: Pointer
    v: Pointer
    v_above: Pointer
    top_bit: int
    top_bit_above: int


class _Cars(NamedTuple):
    """One word of a vector of columns, before the pass."""

    h: Vector
    v: Vector
    h_blocked: Vector
    v_blocked: Vector
    obstacles: Vector
    """The cells that the V cars of these columns cannot enter."""
    pairs: Vector


@inline
def _no_cars() -> _Cars:
    zero = splat(0)
    return _Cars(zero, zero, zero, zero, zero, zero)


@inline
def _move(
    rows: _Rows, column: int, beyond: _Cars, obstacles_below: Vector, do: Pass, write: bool
) -> _Cars:
    """The rule. `beyond` is the next vector of columns."""
    h, v = load(rows.h, column), load(rows.v, column)
    h_next, v_next = next_lanes(h, beyond.h), next_lanes(v, beyond.v)

    h_blocked = h & (h_next | v_next) if do.move_h else splat(0)
    new_h = (h ^ h_blocked) | next_lanes(h_blocked, beyond.h_blocked)

    obstacles, v_above = new_h | v_next, load(rows.v_above, column)
    if rows.top_bit == rows.top_bit_above == 63:
        v_targets = funnel(v_above, v, 63)
        obstacles_ahead = funnel(obstacles, obstacles_below, 1)
    else:
        v_targets = (v << 1 | v_above >> rows.top_bit_above) & splat(-1) >> (63 - rows.top_bit)
        obstacles_ahead = obstacles >> 1 | obstacles_below << rows.top_bit
    v_blocked = v & obstacles_ahead if do.move_v else splat(0)
    new_v = (v_targets & ~obstacles) | next_lanes(v_blocked, beyond.v_blocked)

    if write and do.move_h:
        store(rows.h, column, new_h)
    if write and do.move_v:
        store(rows.v, column, new_v)

    # Before an H step the species share their diagonals, so one count serves for both.
    h_pairs, v_pairs = h & h_next, v_targets & v_next
    pairs = popcount(h_pairs | v_pairs) if do.move_h else popcount(h_pairs) + popcount(v_pairs)
    return _Cars(h, v, h_blocked, v_blocked, obstacles, pairs)


@inline
def _hand_on(segment: Segment, column: int, lower: _Cars, upper: _Cars, do: Pass) -> None:
    store(segment.scratch, column, upper.obstacles)
    if do.count_cars:
        h_cars = popcount(lower.h) + popcount(upper.h)
        v_cars = popcount(lower.v) + popcount(upper.v)
        store(segment.cars, column, load(segment.cars, column) + h_cars + (v_cars << 32))


@inline
def _move_words(
    segment: Segment, first: int, last: int, rows: tuple[_Rows, _Rows], both: bool, do: Pass
) -> tuple[Vector, Vector]:
    """Update `both` of two words, or the upper alone; return the blocked cars and the pairs.

    Stores limit the speed, and two words at once need fewer of them.
    """
    none = _no_cars()
    blocked = pairs = splat(0)
    # The vector at `last` is only read.
    below = load(segment.scratch, last)
    lower = _move(rows[0], last, none, below, do, False) if both else none
    upper = _move(rows[1], last, none, lower.obstacles if both else below, do, False)
    _hand_on(segment, last, lower, upper, do)
    for column in range(last - LANES, first - 1, -LANES):
        below = load(segment.scratch, column)
        lower = _move(rows[0], column, lower, below, do, True) if both else none
        upper = _move(rows[1], column, upper, lower.obstacles if both else below, do, True)
        _hand_on(segment, column, lower, upper, do)

        owned = load(segment.ownership, column)
        if do.count_blocked:
            blocked += popcount((lower.h_blocked | lower.v_blocked) & owned)
            blocked += popcount((upper.h_blocked | upper.v_blocked) & owned)
        if do.count_cars:
            pairs += (lower.pairs + upper.pairs) & owned
    return blocked, pairs


@inline
def _rows_of(segment: Segment, word: int, is_whole: bool) -> _Rows:
    v = offset(segment.v, word * segment.pitch)
    return _Rows(
        h=offset(segment.h, word * segment.pitch),
        v=v,
        v_above=offset(v, -segment.pitch) if word else offset(segment.scratch, segment.pitch),
        top_bit=63 if is_whole else top_bit(segment, word),
        top_bit_above=63 if is_whole else top_bit(segment, (word or segment.words) - 1),
    )


@inline
def _join_ends(segment: Segment, first: int, last: int, do: Pass) -> None:
    """Save what the first and last word need of each other, and clear the counts of cars."""
    rows, cars = _rows_of(segment, 0, True), _no_cars()
    last_v = offset(segment.v, (segment.words - 1) * segment.pitch)
    for column in range(last, first - 1, -LANES):
        cars = _move(rows, column, cars, splat(0), do, False)
        store(segment.scratch, column, cars.obstacles)
        store(rows.v_above, column, load(last_v, column))
        if do.count_cars:
            store(segment.cars, column, splat(0))


@inline
def run_pass(segment: Segment, first: int, last: int, do: Pass) -> tuple[int, int]:
    """Update columns `first` to `last`, whole vectors; return the blocked cars and the pairs."""
    _join_ends(segment, first, last, do)
    blocked = pairs = splat(0)
    word = segment.words - 1
    while word >= 0:
        meets_ragged_end = segment.size % 64 != 0 and word in (1, segment.words - 1)
        if word == 0 or meets_ragged_end:
            rows = _rows_of(segment, word, False)
            found = _move_words(segment, first, last, (rows, rows), False, do)
            word -= 1
        else:
            two_rows = _rows_of(segment, word, True), _rows_of(segment, word - 1, True)
            found = _move_words(segment, first, last, two_rows, True, do)
            word -= 2
        blocked += found[0]
        pairs += found[1]
    return lane_sum(blocked), lane_sum(pairs)
