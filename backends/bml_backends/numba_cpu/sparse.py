"""The sparse engine: only blocked cars cost anything.

The V plane is left to turn against the H plane, one row for each V step, so that a car that moves
keeps both its column and its bit. docs/cpu-kernel.md shows why no blocked car is ever missed.
"""

from bml.jit import inline, subroutine
from bml_backends.numba_cpu.agenda import (
    H,
    V,
    event_at,
    expect_meeting,
    find_meetings,
    find_queues,
    meetings_at,
    place_of,
    queue_of,
    v_cars_approaching,
)
from bml_backends.numba_cpu.columns import window, wrap_down, wrap_up
from bml_backends.numba_cpu.dense import survey, whole_vectors
from bml_backends.numba_cpu.layout import BLOCKED, EPOCH, HALO, IS_SPARSE, QUEUED, V_SHIFT, Segment
from bml_backends.numba_cpu.ledger import Ledger, d_perp, position
from bml_backends.numba_cpu.simd import LANES, Pointer, leading_zeros, trailing_zeros


@inline
def _flip(segment: Segment, plane: Pointer, column: int, row: int, bit: int) -> None:
    plane[(row >> 6) * segment.pitch + column] ^= bit << (row & 63)


@inline
def _lift_blocked(segment: Segment, species: int, step: int, shift: int) -> int:
    """Take the blocked cars off their plane, list them in the queue, and return how many."""
    plane = segment.v if species == V else segment.h
    blocked, count = queue_of(segment, species), segment.status[QUEUED + species]
    for index in range(count):
        column, row = place_of(blocked[index])
        _flip(segment, plane, column, row, 1)

    meetings, expected = meetings_at(segment, step)
    last_met = segment.scratch
    for index in range(expected):
        column, h_row = place_of(meetings[index])
        # Repeats are harmless, but would go on repeating for the rest of the epoch.
        is_repeat = last_met[column] == event_at(step, h_row)
        last_met[column] = event_at(step, h_row)

        h_cars = window(segment, segment.h, column, h_row)
        v_cars = v_cars_approaching(segment, column + (species == H), h_row, shift)
        met = h_cars & (v_cars < 0)
        if species == H:
            row, h_cars = h_row, h_cars ^ met
        else:
            row, v_cars = wrap_up(h_row - shift, segment.size), v_cars ^ met << 63
        _flip(segment, plane, column, row, met)
        blocked[count] = event_at(column, row)
        count += met

        # Whether or not those two cars were still there, the nearest on each side meet next.
        to_next_h = trailing_zeros(h_cars)
        next_step = step + 2 * (to_next_h + leading_zeros(v_cars)) + EPOCH * is_repeat
        expect_meeting(segment, next_step, column, wrap_down(h_row + to_next_h, segment.size))
    return count


@inline
def _set_back(segment: Segment, species: int, step: int, shift: int, count: int) -> int:
    """Put the blocked cars down one column back, and return how many were in owned columns."""
    plane = segment.v if species == V else segment.h
    blocked, one_car = queue_of(segment, species), 1 << 32 * species
    owned = 0
    for index in range(count):
        column, row = place_of(blocked[index])
        owned += column < segment.owned
        segment.cars[column] -= one_car
        if column == 0:
            continue  # The segment before this one sees it arrive from its halo.
        column, row = column - 1, wrap_up(row - species, segment.size)
        segment.cars[column] += one_car
        _flip(segment, plane, column, row, 1)

        if species == H:
            next_shift = wrap_down(shift + 1, segment.size)
            for ahead in range(2):
                turns = leading_zeros(v_cars_approaching(segment, column + ahead, row, next_shift))
                expect_meeting(segment, step + 1 + ahead + 2 * turns, column, row)
        else:
            own_row = wrap_down(row + shift, segment.size)
            for ahead in range(2):
                h_cars = window(segment, segment.h, column - 1 + ahead, own_row)
                turns = trailing_zeros(h_cars >> ahead)
                h_row = wrap_down(own_row + ahead + turns, segment.size)
                expect_meeting(segment, step + 1 + ahead + 2 * turns, column - 1 + ahead, h_row)
    return owned


@inline
def _queue_followers(segment: Segment, species: int, count: int) -> int:
    """Replace the blocked cars in the queue by those now directly behind them; count the owned."""
    plane = segment.v if species == V else segment.h
    queue = queue_of(segment, species)
    queued = owned = 0
    for index in range(count):
        column, row = place_of(queue[index])
        column, row = column - 2, wrap_up(row - 2 * species, segment.size)
        is_car = plane[(row >> 6) * segment.pitch + column] >> (row & 63) & 1
        queue[queued] = event_at(column, row)
        queued += is_car
        owned += is_car & (column < segment.owned)
    segment.status[QUEUED + species] = queued
    return owned


@inline
def _take_step(segment: Segment, species: int, step: int) -> tuple[int, int]:
    """Return the blocked cars, and the pairs of this species afterwards."""
    shift = wrap_down(segment.status[V_SHIFT] + species, segment.size)
    segment.status[V_SHIFT] = shift
    count = _lift_blocked(segment, species, step, shift)
    blocked = _set_back(segment, species, step, shift, count)
    return blocked, _queue_followers(segment, species, count)


@inline
def _owned_pairs(segment: Segment, species: int) -> int:
    queue, pairs = queue_of(segment, species), 0
    for index in range(segment.status[QUEUED + species]):
        pairs += place_of(queue[index])[0] < segment.owned
    return pairs


@subroutine
def run_sparse(segment: Segment, ledger: Ledger, start: int, end: int) -> int:
    """Advance from time `start` towards `end`, at most an epoch later; return the time reached.

    It stops early, between two steps, if there are more events than its lists can hold.
    """
    first_unknown = segment.owned & -LANES if segment.status[IS_SPARSE] else 0
    survey(segment, first_unknown, whole_vectors(segment.owned + HALO))
    find_queues(segment, first_unknown)
    if max(segment.status[QUEUED + H], segment.status[QUEUED + V]) >= segment.capacity:
        return start
    find_meetings(segment, start)
    for column in range(segment.owned + HALO):
        segment.scratch[column] = -1

    h_pairs, v_pairs = _owned_pairs(segment, H), _owned_pairs(segment, V)
    overlap, all_blocked = -1, 0  # -1: not known.
    for time in range(start, end):
        species, step = time % 2, time - start
        events = segment.status[QUEUED + species] + meetings_at(segment, step)[1]
        if events >= segment.capacity:
            return time

        sample, steps_to_sample = position(ledger, time)
        if steps_to_sample == ledger.every and sample > 0:
            if overlap < 0:
                overlap = d_perp(segment, 0, segment.owned)
            ledger.d_parallel[sample - 1] += h_pairs + v_pairs
            ledger.d_perp[sample - 1] += overlap

        if species == H:
            blocked, h_pairs = _take_step(segment, H, step)
        else:
            blocked, v_pairs = _take_step(segment, V, step)
        ledger.blocked[sample] += blocked
        all_blocked += blocked
        if events:
            overlap = -1
    segment.status[BLOCKED] = 2 * all_blocked // (end - start)
    return end
