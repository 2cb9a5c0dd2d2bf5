"""The rest of a run once it has settled, which is known without simulating it."""

from dataclasses import dataclass

import numpy as np

from bml._util.arrays import Cells, Flags, Floats, Ints
from bml._util.errors import InputValueError
from bml.backend.contract import Counts
from bml.backend.counts import AnyCounts, OpenCounts
from bml.model.lattice import flow_freely, free_moves
from bml.runs.running import RunningBatch
from bml.runs.schedule import SampleBlock, Schedule
from bml.runs.settling import FREE_FLOW, JAMMED, UNSETTLED


@dataclass(frozen=True)
class Tail:
    """The future of some lattices that were found settled at `time`.

    Free flow has no distance, and all its cars move. A jam keeps its distance, and none do.
    """

    members: Ints
    time: int
    d_parallel: Ints
    d_perp: Ints
    """Indexed `[lattice, t % 2]`: a jam stands still, but d_perp depends on whose turn it is."""
    moving_cars: Ints
    """Indexed `[species, lattice]`."""
    is_free_flow: bool
    """Whether all flow freely, and so add nothing to a sum of distances or delays."""
    is_open: bool = False
    """If so, the lattices are empty."""

    def counts_at(self, times: Ints, since: int) -> AnyCounts:
        """What would be measured at `times`, with the first moves counted from `since`."""
        if self.is_open:
            return OpenCounts(
                *np.zeros((len(OpenCounts._fields), len(self.members), len(times)), np.int64)
            )
        before = np.concatenate([[since], times[:-1]])
        if int(self.moving_cars.sum(axis=0).max()) * int((times - before).max()) >= 2**63:
            raise InputValueError(
                "the moves between two samples pass 2**63; choose a smaller `every`"
            )
        h_cars, v_cars = self.moving_cars[..., np.newaxis]
        return Counts(
            np.repeat(self.d_parallel[:, np.newaxis], len(times), axis=1),
            self.d_perp[:, times % 2],
            free_moves(h_cars, v_cars, before, times),
        )

    def repeating_samples(self, schedule: Schedule) -> SampleBlock | None:
        """Up to two samples whose distance and velocity alternate until the end of the run.

        They follow the first sample at or after `time`.
        """
        first = schedule.samples_until(self.time - 1) + 1
        if first >= schedule.samples:
            return None
        times = schedule.times(first - 1, min(first + 2, schedule.samples))
        return SampleBlock(self.members, first, self.counts_at(times[1:], int(times[0])))

    def fast_forward(self, lattices: Cells, end_time: int) -> None:
        """Carry the lattices from `time` to `end_time`, in place."""
        for lattice, cars in zip(lattices, self.moving_cars.T, strict=True):
            if cars.any():
                flow_freely(lattice, self.time, end_time)


def tail_of(running: RunningBatch, outcomes: Ints, counts: AnyCounts, sample_times: Ints) -> Tail:
    """For the lattices that `counts` has just shown to be settled. The times are the next two."""
    settled: Flags = outcomes != UNSETTLED
    members, flowing, time = running.members[settled], outcomes[settled] == FREE_FLOW, running.time
    d_perp = counts.d_perp[settled][:, [-1, -1]]
    if not flowing.all() and ((sample_times - time) % 2).any():
        jams = running.copy(running.fetch(outcomes == JAMMED), time + 1)
        d_perp[~flowing, (time + 1) % 2] = jams.record(0, 1).d_perp[:, 0]
    d_parallel, is_open = counts.d_parallel[settled, -1], running.model.is_open
    moving_cars = running.cars[:, members] * (flowing & (not is_open))
    return Tail(members, time, d_parallel, d_perp, moving_cars, bool(flowing.all()), is_open)


def final_velocities(outcomes: Ints, over_last_cycle: Floats) -> Floats:
    """1 in free flow and 0 in a jam, however late the run settled."""
    return np.where(outcomes == UNSETTLED, over_last_cycle, outcomes == FREE_FLOW)
