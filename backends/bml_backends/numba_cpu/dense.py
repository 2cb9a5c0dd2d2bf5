"""The dense engine: every word is updated, a vector of diagonals at a time, with no branches."""

from typing import NamedTuple

from bml.jit import inline, subroutine
from bml_backends.numba_cpu.columns import close_ring, row_bits, top_bit
from bml_backends.numba_cpu.layout import BLOCKED, REACH, Segment
from bml_backends.numba_cpu.ledger import Ledger, d_perp, position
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
    """What one pass over the columns does. Where these are constants, the rest compiles away."""

    move_h: bool
    move_v: bool
    count_blocked: bool
    survey: bool
    """Count the cars of each column, and the pairs, as they are before the pass."""


@inline
def _prepare_wrap(segment: Segment, first: int, last: int, move_h: bool) -> None:
    """Save what the two ends of each column need of each other, and clear the car counts."""
    obstacles, last_v = segment.scratch, offset(segment.scratch, segment.pitch)
    h_beyond = v_beyond = blocked_beyond = splat(0)
    for column in range(last, first - 1, -LANES):
        h, v = load(segment.h, column), load(segment.v, column)
        v_next = next_lanes(v, v_beyond)
        blocked = h & (next_lanes(h, h_beyond) | v_next)
        new_h = h ^ blocked | next_lanes(blocked, blocked_beyond) if move_h else h
        store(obstacles, column, new_h | v_next)
        store(last_v, column, load(segment.v, (segment.words - 1) * segment.pitch + column))
        store(segment.cars, column, splat(0))
        h_beyond, v_beyond, blocked_beyond = h, v, blocked


@inline
def _update_word(
    segment: Segment, word: int, first: int, last: int, do: Pass, at_seam: bool
) -> tuple[Vector, Vector]:
    """Update one word of columns `first` to `last`; return the blocked cars and the pairs.

    A car that moves keeps its column. A blocked one falls back to the column before.
    """
    h_row, v_row = offset(segment.h, word * segment.pitch), offset(segment.v, word * segment.pitch)
    v_above: Pointer = (
        offset(v_row, -segment.pitch) if word else offset(segment.scratch, segment.pitch)
    )
    top, top_above = (
        top_bit(segment, word),
        top_bit(segment, word - 1 if word else segment.words - 1),
    )
    rows = row_bits(segment, word)
    h_beyond = v_beyond = h_blocked_beyond = v_blocked_beyond = blocked = pairs = splat(0)

    # Influence runs towards lower columns, so go that way. The vector at `last` is only read.
    for column in range(last, first - 1, -LANES):
        h, v = load(h_row, column), load(v_row, column)
        h_next, v_next = next_lanes(h, h_beyond), next_lanes(v, v_beyond)

        h_blocked = h & (h_next | v_next) if do.move_h else splat(0)
        new_h = h ^ h_blocked | next_lanes(h_blocked, h_blocked_beyond)

        obstacles = new_h | v_next
        above, obstacles_below = load(v_above, column), load(segment.scratch, column)
        store(segment.scratch, column, obstacles)
        if at_seam:
            v_targets = (v << 1 | above >> top_above) & rows
            obstacles_ahead = obstacles >> 1 | obstacles_below << top
        else:
            v_targets = funnel(above, v, 63)
            obstacles_ahead = funnel(obstacles, obstacles_below, 1)
        v_blocked = v & obstacles_ahead if do.move_v else splat(0)
        new_v = v_targets & ~obstacles | next_lanes(v_blocked, v_blocked_beyond)

        if do.survey:
            cars = popcount(h) + (popcount(v) << 32)
            store(segment.cars, column, load(segment.cars, column) + cars)
        if column < last:
            if do.move_h:
                store(h_row, column, new_h)
            if do.move_v:
                store(v_row, column, new_v)
            owned = load(segment.ownership, column)
            # Before an H step the species share their diagonals, so their bits cannot coincide.
            if do.count_blocked:
                blocked += popcount((h_blocked | v_blocked) & owned)
            if do.survey and do.move_h:
                pairs += popcount((h & h_next | v_targets & v_next) & owned)
            elif do.survey:
                pairs += popcount(h & h_next & owned) + popcount(v_targets & v_next & owned)
        h_beyond, v_beyond, h_blocked_beyond, v_blocked_beyond = h, v, h_blocked, v_blocked
    return blocked, pairs


@inline
def _update(segment: Segment, first: int, last: int, do: Pass) -> tuple[int, int]:
    _prepare_wrap(segment, first, last, do.move_h)
    blocked = pairs = splat(0)
    for word in range(segment.words - 1, -1, -1):
        if segment.size % 64 and (word == 0 or word == segment.words - 1):
            found = _update_word(segment, word, first, last, do, True)
        else:
            found = _update_word(segment, word, first, last, do, False)
        blocked += found[0]
        pairs += found[1]
    return lane_sum(blocked), lane_sum(pairs)


@subroutine
def _update_generally(segment: Segment, first: int, last: int, do: Pass) -> tuple[int, int]:
    return _update(segment, first, last, do)


@inline
def survey(segment: Segment, first: int, last: int) -> int:
    """Fill in `segment.cars` for columns `first` to `last`, and return their d_parallel."""
    return _update_generally(segment, first, last, Pass(False, False, False, True))[1]


@inline
def whole_vectors(columns: int) -> int:
    return (columns + LANES - 1) & -LANES


@inline
def _take_turn(
    segment: Segment, ledger: Ledger, time: int, end: int, first: int, last: int
) -> tuple[int, int]:
    """Take a double step if possible, or else a single one; return steps and blocked cars."""
    sample, steps_to_sample = position(ledger, time)
    sampled = steps_to_sample == ledger.every and sample > 0
    double = time % 2 == 0 and min(steps_to_sample, end - time) >= 2
    if not double:
        do = Pass(time % 2 == 0, time % 2 == 1, True, sampled)
        blocked, pairs = _update_generally(segment, first, last, do)
    elif sampled:
        blocked, pairs = _update(segment, first, last, Pass(True, True, True, True))
    elif ledger.every or end - time < 4:
        blocked, pairs = _update(segment, first, last, Pass(True, True, True, False))
    else:
        blocked, pairs = _update(segment, first, last, Pass(True, True, False, False))

    ledger.blocked[sample] += blocked
    if sampled:
        ledger.d_parallel[sample - 1] += pairs
        ledger.d_perp[sample - 1] += d_perp(segment, first, last)
    return 1 + double, blocked


@subroutine
def run_dense(segment: Segment, ledger: Ledger, start: int, end: int, tile: int) -> None:
    """Advance a straight segment from time `start` to `end`, at most an epoch later.

    A tile of columns is taken through all those steps while it is in cache. It slides back by a
    vector at each pass, so that the columns it reads beyond its end are still at its own time.
    """
    # A whole ring that fits in cache needs neither tiles nor more than a sliver of halo.
    is_ring = segment.owned == segment.size <= tile
    blocked_at_end = tile_start = 0
    reached_the_end = False
    while not reached_the_end:
        time, first, last = start, tile_start, tile_start + tile
        reached_the_end = True
        while time < end:
            if is_ring:
                close_ring(segment)
                first, last = 0, whole_vectors(segment.size)
                needed = last
            else:
                needed = whole_vectors(segment.owned + REACH * (end - time + 1) // 2)
            reached_the_end &= last >= needed
            span = max(0, min(first, needed)), max(0, min(last, needed))
            steps, blocked = _take_turn(segment, ledger, time, end, *span)
            time += steps
            first, last = first - LANES, last - LANES
            if time == end:
                blocked_at_end += blocked * 2 // steps
        tile_start += tile
    segment.status[BLOCKED] = blocked_at_end
