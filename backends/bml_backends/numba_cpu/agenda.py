"""The sparse engine's lists of where a car may be blocked, and how they are first filled.

An event is a column and a row. For each step of the epoch there is a list of meetings: places
where an H car and a V car may be in each other's way. For each species there is a queue: the cars
directly behind one of their own kind, which are certain to be blocked at their next turn.
"""

from bml.jit import inline
from bml_backends.numba_cpu.columns import window, windows, wrap_down, wrap_up
from bml_backends.numba_cpu.layout import EPOCH, HALO, QUEUED, V_SHIFT, Segment
from bml_backends.numba_cpu.simd import (
    LANES,
    Pointer,
    Vector,
    is_nonzero,
    lane,
    leading_zeros,
    load,
    minimum,
    nonzero_lanes,
    offset,
    splat,
    trailing_zeros,
)

H, V = 0, 1


@inline
def event_at(column: int, row: int) -> int:
    return column << 16 | row


@inline
def place_of(event: int) -> tuple[int, int]:
    return event >> 16, event & 0xFFFF


@inline
def queue_of(segment: Segment, species: int) -> Pointer:
    return offset(segment.events, (EPOCH + species) * segment.capacity)


@inline
def meetings_at(segment: Segment, step: int) -> tuple[Pointer, int]:
    """Return a step's list and its length. A length above the capacity means some were lost."""
    return offset(segment.events, step * segment.capacity), segment.spare[step]


@inline
def expect_meeting(segment: Segment, step: int, column: int, row: int) -> None:
    """Note the place of the H car. Meetings beyond the epoch are left for the next to find."""
    if step < EPOCH:
        meetings, count = meetings_at(segment, step)
        meetings[min(count, segment.capacity - 1)] = event_at(column, row)
        segment.spare[step] = count + 1


@inline
def v_cars_approaching(segment: Segment, column: int, h_row: int, shift: int) -> int:
    """The V cars at and above an H row; each leading zero is a turn before one gets there."""
    row = wrap_up(wrap_up(h_row - shift, segment.size) - 63, segment.size)
    return window(segment, segment.v, column, row)


@inline
def find_queues(segment: Segment, first: int) -> None:
    """Bring both queues up to date for the columns from `first` on."""
    for species in range(2):
        plane = segment.v if species == V else segment.h
        queue, count = queue_of(segment, species), 0
        for index in range(segment.status[QUEUED + species] if first else 0):
            queue[count] = queue[index]
            count += place_of(queue[index])[0] < first
        for word in range(segment.words):
            target_row = wrap_down(64 * word + species, segment.size)
            for column in range(first, segment.owned + HALO, LANES):
                cars = load(plane, word * segment.pitch + column)
                queued = cars & windows(segment, plane, column + 1, target_row)
                lanes = nonzero_lanes(queued)
                while lanes:
                    index = trailing_zeros(lanes)
                    lanes &= lanes - 1
                    bits = lane(queued, index)
                    while bits:
                        event = event_at(column + index, 64 * word + trailing_zeros(bits))
                        bits &= bits - 1
                        queue[min(count, segment.capacity - 1)] = event
                        count += 1
        segment.status[QUEUED + species] = count


@inline
def _front_cars(h: Vector, v: Vector, v_above: Vector) -> Vector:
    """The H cars that some V car will reach before it reaches any other in the same word."""
    # Adding a V bit to the gaps sends a carry along them, which stops at the next H car.
    gaps = ~h
    v = v | is_nonzero(v_above)
    return h & (v | gaps + (v & gaps))


@inline
def find_meetings(segment: Segment, time: int) -> None:
    """Fill the lists of meetings for the epoch that starts at `time`."""
    for step in range(EPOCH):
        segment.spare[step] = 0
    mixed = offset(segment.spare, EPOCH)
    for step in range(2):
        species = (time + step) % 2
        v_column = 1 if species == H else 0
        shift = wrap_down(segment.status[V_SHIFT] + max(species, step), segment.size)

        count = 0
        for column in range(0, segment.owned + HALO, LANES):
            h_cars = load(segment.cars, column) & splat(2**32 - 1)
            mixed[count] = column
            count += (
                nonzero_lanes(minimum(h_cars, load(segment.cars, column + v_column) >> 32)) != 0
            )

        for word in range(segment.words):
            row = wrap_up(64 * word - shift, segment.size)
            row_above = wrap_up(row - 64, segment.size)
            for index in range(count):
                column = mixed[index]
                fronts = _front_cars(
                    load(segment.h, word * segment.pitch + column),
                    windows(segment, segment.v, column + v_column, row),
                    windows(segment, segment.v, column + v_column, row_above),
                )
                lanes = nonzero_lanes(fronts)
                while lanes:
                    k = trailing_zeros(lanes)
                    lanes &= lanes - 1
                    bits = lane(fronts, k)
                    while bits:
                        h_row = 64 * word + trailing_zeros(bits)
                        bits &= bits - 1
                        v_cars = v_cars_approaching(segment, column + k + v_column, h_row, shift)
                        expect_meeting(segment, step + 2 * leading_zeros(v_cars), column + k, h_row)
