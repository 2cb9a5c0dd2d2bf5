"""The dense engine: every word is updated at every step, in tiles that stay in cache."""

from bml._util.jit import inline, subroutine
from bml_backends.numba_cpu.columns import close_ring
from bml_backends.numba_cpu.layout import BLOCKED, REACH, Segment
from bml_backends.numba_cpu.passes import Pass, run_pass
from bml_backends.numba_cpu.samples import SampleTable, d_perp, position
from bml_backends.numba_cpu.simd import LANES


@subroutine
def _run_any_pass(segment: Segment, first: int, last: int, do: Pass) -> tuple[int, int]:
    return run_pass(segment, first, last, do)


@inline
def count_cars(segment: Segment, first: int, last: int) -> int:
    """Fill in `segment.cars` for columns `first` to `last`, and return their d_parallel."""
    return _run_any_pass(segment, first, last, Pass(False, False, False, True))[1]


@inline
def whole_vectors(columns: int) -> int:
    return (columns + LANES - 1) & -LANES


@inline
def _take_turn(
    segment: Segment, table: SampleTable, time: int, end: int, first: int, last: int
) -> tuple[int, int]:
    """Take a double step if possible, or else a single one; return steps and blocked cars."""
    sample, steps_to_sample, sampled = position(table, time)
    double = time % 2 == 0 and min(steps_to_sample, end - time) >= 2
    if not double:
        do = Pass(time % 2 == 0, time % 2 == 1, True, sampled)
        blocked, pairs = _run_any_pass(segment, first, last, do)
    elif sampled:
        blocked, pairs = run_pass(segment, first, last, Pass(True, True, True, True))
    elif table.every or end - time < 4:  # The last count of an epoch chooses the next engine.
        blocked, pairs = run_pass(segment, first, last, Pass(True, True, True, False))
    else:
        blocked, pairs = run_pass(segment, first, last, Pass(True, True, False, False))

    table.blocked[sample] += blocked
    if sampled:
        table.d_parallel[sample - 1] += pairs
        table.d_perp[sample - 1] += d_perp(segment, first, last)
    return 1 + double, blocked


@subroutine
def run_dense(segment: Segment, table: SampleTable, start: int, end: int, tile: int) -> None:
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
            steps, blocked = _take_turn(segment, table, time, end, *span)
            time += steps
            first, last = first - LANES, last - LANES
            if time == end:
                blocked_at_end += blocked * 2 // steps
        tile_start += tile
    segment.status[BLOCKED] = blocked_at_end
