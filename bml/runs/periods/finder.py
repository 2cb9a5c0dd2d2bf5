"""Takes a batch through the search for periods, their confirmation, and the jump to the end."""

from collections.abc import Iterator

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.runs.periods.confirmation import confirm_periods
from bml.runs.periods.jump import PeriodicTail
from bml.runs.periods.replay import Replay, Replayer
from bml.runs.periods.search import PeriodSearch
from bml.runs.running import RunningBatch
from bml.runs.sampling import Sampler
from bml.runs.schedule import MAX_BLOCK_SAMPLES, NEVER, Schedule


class PeriodFinder:
    """Lattices are numbered as they were at the start."""

    def __init__(self, running: RunningBatch, schedule: Schedule, is_measured: bool) -> None:
        """`is_measured` says whether the batch has been measured at its present time."""
        self._running, self._schedule = running, schedule
        self.search = PeriodSearch(running.model, schedule, running.time - (not is_measured))
        self.period, self.jumped_at = np.full((2, len(running.members)), NEVER)
        self.velocity = np.full(len(running.members), np.nan)

    def close_window(
        self, replayer: Replayer, sampler: Sampler, final_lattices: dict[int, Cells] | None
    ) -> None:
        """Periodic lattices leave the batch, after their remaining samples have been reported."""
        running, window = self._running, self.search.windows[0]
        places, lags = self.search.close_window(running.members)
        if not len(places):
            return
        members, lattices = running.members[places], running.batch.some_lattices(places)
        for k, (steps, moves) in confirm_periods(replayer, lattices, lags, window).items():
            cars = int(running.cars[:, members[k]].sum())
            self.period[members[k]], self.velocity[members[k]] = steps, moves / (steps // 2 * cars)
        if not self.search.windows or (self.period[members] == NEVER).all():
            return
        for period, some in _grouped(self.period[members]):
            self.jumped_at[members[some]] = running.time
            if self._schedule.samples:
                self._report_rest(members[some], lattices[some], period, replayer, sampler)
            if final_lattices is not None:
                phase = (self._schedule.end_time - running.time) % period
                ends = Replay(replayer, lattices[some]).lattices_at(phase)
                final_lattices.update(zip(members[some].tolist(), ends, strict=True))
        running.remove(self.period[running.members] != NEVER)

    def _report_rest(
        self, members: Ints, lattices: Cells, period: int, replayer: Replayer, sampler: Sampler
    ) -> None:
        last_cycle = np.maximum(sampler.last_cycle, self._running.time)
        tail = PeriodicTail(replayer, lattices, period, self._schedule, also=last_cycle)
        sampler.add_to_last_cycle(members, tail.counts_between(last_cycle))
        for block in tail.blocks(members):
            sampler.report(block)
            replayer.after_call()


def _grouped(periods: Ints) -> Iterator[tuple[int, Ints]]:
    """The places that have each period, in groups whose samples fit in memory."""
    for period in np.unique(periods[periods != NEVER]).tolist():
        alike, at_once = np.flatnonzero(periods == period), max(1, 4 * MAX_BLOCK_SAMPLES // period)
        for first in range(0, len(alike), at_once):
            yield period, alike[first : first + at_once]
