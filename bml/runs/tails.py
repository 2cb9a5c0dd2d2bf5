"""The rest of a run once it has settled, which is known without simulating it."""

from dataclasses import dataclass

import numpy as np

from bml._util.arrays import Cells, Flags, Ints
from bml._util.errors import InputValueError
from bml.backend.counts import AnyCounts, Counts, OpenCounts
from bml.model.lattice import flow_freely, free_moves
from bml.runs.running import RunningBatch
from bml.runs.schedule import SampleBlock, Schedule
from bml.runs.settling import FREE_FLOW, JAMMED, UNSETTLED


@dataclass(frozen=True)
class Tail:
    """The rest of the runs of the lattices `members`, which were found settled at `time`.

    In free flow the distances d∥ and d⊥ are 0 and every car moves. In a jam no car moves.
    """

    members: Ints
    time: int
    d_parallel: Ints
    d_perp: Ints
    """The d⊥ of each lattice at even and at odd times, which differ even in a jam."""
    moving_cars: Ints
    """The number of cars that keep moving (all, or none in a jam), indexed [species, lattice]."""
    is_free_flow: bool
    """Whether all of these lattices are in free flow, and none is jammed."""
    is_open: bool = False
    """Whether the edges are open, in which case a settled lattice is empty."""

    def counts_at(self, times: Ints, since: int) -> AnyCounts:
        """Return the counts at `times`, with the first sample's moves counted from `since`."""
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
        """Return up to two samples whose values alternate until the run ends.

        They follow the first sample at or after `time`. If no sample does, the result is None.
        """
        first = schedule.samples_until(self.time - 1) + 1
        if first >= schedule.samples:
            return None
        times = schedule.times(first - 1, min(first + 2, schedule.samples))
        return SampleBlock(self.members, first, self.counts_at(times[1:], int(times[0])))

    def fast_forward(self, lattices: Cells, start: int, end: int) -> None:
        """Advance the settled lattices from time `start` to `end`, in place."""
        for lattice, cars in zip(lattices, self.moving_cars.T, strict=True):
            if cars.any():
                flow_freely(lattice, start, end)


def tail_of(running: RunningBatch, outcomes: Ints, counts: AnyCounts, sample_times: Ints) -> Tail:
    """Return the `Tail` of the newly settled lattices. `sample_times` are the next two, at most."""
    settled: Flags = outcomes != UNSETTLED
    members, flowing, time = running.members[settled], outcomes[settled] == FREE_FLOW, running.time
    d_perp = counts.d_perp[settled][:, [-1, -1]]
    if not flowing.all() and ((sample_times - time) % 2).any():
        jams = running.copy(running.fetch(outcomes == JAMMED), time + 1)
        d_perp[~flowing, (time + 1) % 2] = jams.record_at(np.array([0])).d_perp[:, 0]
    d_parallel, is_open = counts.d_parallel[settled, -1], running.model.is_open
    moving_cars = running.cars[:, members] * (flowing & (not is_open))
    return Tail(members, time, d_parallel, d_perp, moving_cars, bool(flowing.all()), is_open)
