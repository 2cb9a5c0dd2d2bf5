"""What both engines share: where each segment stands in time, and where its samples go.

The ring of columns is cut into segments, one for each thread. A column is affected only by those
after it, so a segment that ends in a copy of the next `HALO` columns can run for an `EPOCH` alone.
"""

from typing import NamedTuple

from bml._util.arrays import Ints
from bml._util.jit import inline

EPOCH = 128
"""Steps between halo refreshes: 64 for each species, so one word shows all a car can meet."""

REACH = 3
"""Columns that influence crosses in a double step."""

HALO_MARGIN = 8
"""Columns to spare, for measuring and for an odd step."""

HALO = REACH * EPOCH // 2 + HALO_MARGIN

ALL_SEGMENTS, NO_SEGMENT = -1, -2
"""What a kernel runs, if not one segment. Without any, it only refreshes the halos."""

# Indices into a segment's status.
CLOCK, NEXT_SAMPLE = 0, 1
IS_SPARSE, MUST_SWITCH = 2, 3
IS_FRESH = 4  # Its engine has not looked at it yet.
BLOCKED, REVIEWED_AT, REVIEW_AT = 5, 6, 7  # Turns lost since the engine was last reviewed.
BLOCKED_RATE = 8  # The whole lattice's blocked cars per double step, at that review.
V_SHIFT, QUEUED = 9, 10  # For the sparse engine; the V queue's length follows that of H.
DENSE_STEPS, SPARSE_STEPS, OVERFLOWS = 12, 13, 14  # For tests and profiling.
STATUS_WORDS = 16


class Recording(NamedTuple):
    """One call for samples."""

    times: Ints
    """When to measure, followed by a time that is never reached."""
    totals: Ints
    """By quantity, lattice, segment and sample: d_parallel, d_perp, and the turns lost."""
    lattices: Ints
    """By group and place in it: the lattice that is there, or -1."""
    sparse_below: int
    """A lattice's blocked cars per double step, below which the sparse engine is the faster."""


@inline
def clock_range(status: Ints) -> tuple[int, int]:
    """The earliest and latest time of a lattice's segments. They differ only after an overflow."""
    earliest = latest = status[0, CLOCK]
    for segment in range(1, len(status)):
        earliest = min(earliest, status[segment, CLOCK])
        latest = max(latest, status[segment, CLOCK])
    return earliest, latest


@inline
def review_engine(status: Ints, sparse_below: int) -> bool:
    """If a review is due, say whether the other engine would be faster for this lattice."""
    now, is_sparse = status[0, CLOCK], status[0, IS_SPARSE]
    if now < status[0, REVIEW_AT]:
        return False
    blocked = 0
    for segment in range(len(status)):
        blocked += status[segment, BLOCKED]
    rate = 2 * blocked // (now - status[0, REVIEWED_AT])
    # The dense engine has to measure for a review, so it has fewer while a switch is far off.
    wait = EPOCH if is_sparse or rate < 1.25 * sparse_below else 8 * EPOCH
    for segment in range(len(status)):
        status[segment, BLOCKED], status[segment, BLOCKED_RATE] = 0, rate
        status[segment, REVIEWED_AT], status[segment, REVIEW_AT] = now, now + wait
    # Switching costs a little, so do not switch back for a small rise.
    switch = rate > 1.5 * sparse_below if is_sparse else rate < sparse_below
    status[0, MUST_SWITCH] = switch
    return bool(switch)
