"""Coordinates the search for a batch's periods, their confirmation, and the jump to the end."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import Start
from bml.model.lattice import due_moves
from bml.runs.periods.confirmation import confirm_periods
from bml.runs.periods.judge import Judge
from bml.runs.periods.jump import PeriodicTail
from bml.runs.periods.proofs import is_certain
from bml.runs.periods.replay import Replay, Replayer
from bml.runs.periods.search import PeriodSearch
from bml.runs.periods.snapshots import Snapshot
from bml.runs.running import RunningBatch, ShowLattices
from bml.runs.sampling import Sampler
from bml.runs.schedule import MAX_BLOCK_SAMPLES, NEVER, Schedule
from bml.runs.settling import UNSETTLED, SettlingDetector


class Receivers(NamedTuple):
    """Where the rest of a run goes once it is no longer simulated."""

    sampler: Sampler
    times: Sequence[int]
    """The later times at which `show` must get the lattices."""
    show: ShowLattices
    wants_settled_samples: bool


class PeriodFinder:
    """Finds the periodic lattices of a batch, and derives their later samples from one period."""

    def __init__(
        self,
        running: RunningBatch,
        start: Start,
        schedule: Schedule,
        detector: SettlingDetector,
        is_measured: bool,
    ) -> None:
        """Begin the search. `is_measured` says whether the current time is already measured."""
        self._running, self._schedule, self._detector = running, schedule, detector
        self.search = PeriodSearch(running.model, schedule, running.time - (not is_measured))
        self._judge = Judge(running, start, schedule, detector) if running.model.rule else None
        self.period, self.jumped_at = np.full((2, len(running.members)), NEVER)
        self.velocity = np.full(len(running.members), np.nan)

    @property
    def next_stop(self) -> int:
        """The next time at which `examine` has something to do, or else the end."""
        stops = [window.end for window in self.search.windows]
        stops += [self._judge.snapshots.due] if self._judge else []
        return min([*stops, self._schedule.end_time])

    def examine(self, replayer: Replayer, receivers: Receivers) -> None:
        """Close the search window or take the snapshot that is due, if any."""
        running, windows, judge = self._running, self.search.windows, self._judge
        if windows and running.time == windows[0].end:
            self._close_window(replayer, receivers)
        is_due = judge and running.time == judge.snapshots.due < self._schedule.end_time
        if judge and is_due and len(running.members):
            repeated, periods = judge.take_snapshot(replayer)
            self.period[repeated.members] = periods
            self._jump(replayer, repeated.members, repeated.lattices, receivers)

    def look_past_the_end(self, replayer: Replayer) -> None:
        """Run a rule a little further, to find the runs that settled too late for the search."""
        running = self._running
        if self._judge and (is_unknown := self.period[running.members] == NEVER).any():
            last = Snapshot(running.time, running.members[is_unknown], running.fetch(is_unknown))
            self._judge.tried(replayer, last)

    def _close_window(self, replayer: Replayer, receivers: Receivers) -> None:
        """End the current search window, and record the periods that are confirmed."""
        running, window = self._running, self.search.windows[0]
        places, lags = self.search.close_window(running.members)
        if not len(places):
            return
        members, lattices = running.members[places], running.batch.some_lattices(places)
        is_candidate = is_certain(replayer, lattices, window.unit).tolist()
        lags = [own if is_kept else [] for own, is_kept in zip(lags, is_candidate, strict=True)]
        for k, (steps, moves) in confirm_periods(replayer, lattices, lags, window).items():
            due = due_moves(running.model, running.cars[:, members[k]], 0, steps).item()
            self.period[members[k]], self.velocity[members[k]] = steps, moves / due if due else 1
        if self._judge:
            for period, some in _grouped(self.period[members]):
                repeating = Snapshot(running.time, members[some], lattices[some])
                velocities = self.velocity[repeating.members]
                others = some[~self._judge.settle(replayer, repeating, period, velocities)]
                if len(others):  # Some may have come back by mere luck.
                    lucky = members[others][~is_certain(replayer, lattices[others], period)]
                    self.period[lucky], self.velocity[lucky] = NEVER, np.nan
        if self.search.windows:  # After the last one, too few steps are left to gain from a jump.
            self._jump(replayer, members, lattices, receivers)

    def _jump(
        self, replayer: Replayer, members: Ints, lattices: Cells, receivers: Receivers
    ) -> None:
        """Take those of `members` that have a period out of the batch, and report their rest."""
        running, (sampler, times, show, wants_settled_samples) = self._running, receivers
        if (self.period[members] == NEVER).all():
            return
        for period, some in _grouped(self.period[members]):
            self.jumped_at[members[some]] = running.time
            is_unsettled = self._detector.outcomes[members[some]] == UNSETTLED
            if self._schedule.samples and len(wanted := some[is_unsettled | wants_settled_samples]):
                self._report_rest(members[wanted], lattices[wanted], period, replayer, sampler)
            replay = Replay(replayer, lattices[some])
            for phase, time in sorted(((time - running.time) % period, time) for time in times):
                show(members[some], time, replay.lattices_at(phase))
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
    """Yield each period with the indices that have it, in groups whose samples fit in memory."""
    for period in np.unique(periods[periods != NEVER]).tolist():
        alike, at_once = np.flatnonzero(periods == period), max(1, 4 * MAX_BLOCK_SAMPLES // period)
        for first in range(0, len(alike), at_once):
            yield period, alike[first : first + at_once]
