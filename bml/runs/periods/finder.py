"""Coordinates the search for a batch's periods, their confirmation, and the jump to the end."""

from collections.abc import Iterator, Sequence

import numpy as np

from bml._util.arrays import Cells, Floats, Ints
from bml.backend.counts import velocity_of
from bml.model.lattice import due_moves
from bml.runs.periods.confirmation import confirm_periods
from bml.runs.periods.jump import PeriodicTail
from bml.runs.periods.proofs import is_certain, is_standing_still
from bml.runs.periods.replay import Replay, Replayer
from bml.runs.periods.search import PeriodSearch
from bml.runs.running import RunningBatch, ShowLattices
from bml.runs.sampling import Sampler
from bml.runs.schedule import MAX_BLOCK_SAMPLES, NEVER, Schedule
from bml.runs.settling import JAMMED, SettlingDetector


class PeriodFinder:
    """Finds the periodic lattices of a batch, and derives their later samples from one period."""

    def __init__(
        self,
        running: RunningBatch,
        schedule: Schedule,
        detector: SettlingDetector,
        is_measured: bool,
    ) -> None:
        """Begin the search. `is_measured` says whether the current time is already measured."""
        self._running, self._schedule, self._detector = running, schedule, detector
        self.search = PeriodSearch(running.model, schedule, running.time - (not is_measured))
        self.period, self.jumped_at = np.full((2, len(running.members)), NEVER)
        self.velocity = np.full(len(running.members), np.nan)

    def close_window(
        self, replayer: Replayer, sampler: Sampler, times: Sequence[int], show: ShowLattices
    ) -> None:
        """End the current search window, and record the periods that are confirmed.

        Unless this is the last window, periodic lattices then leave the batch. Their remaining
        samples go to `sampler`, and their cells at each of `times` go to `show`.
        """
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
        if running.model.rule:
            for period, some in _grouped(self.period[members]):
                self._judge(replayer, members[some], lattices[some], period)
        if not self.search.windows or (self.period[members] == NEVER).all():
            return
        for period, some in _grouped(self.period[members]):
            self.jumped_at[members[some]] = running.time
            if self._schedule.samples:
                self._report_rest(members[some], lattices[some], period, replayer, sampler)
            replay = Replay(replayer, lattices[some])
            for phase, time in sorted(((time - running.time) % period, time) for time in times):
                show(members[some], time, replay.lattices_at(phase))
        running.remove(self.period[running.members] != NEVER)

    def look_past_the_end(self, replayer: Replayer) -> None:
        """Run a rule for one more period, to find the jams that formed too late for the search."""
        running, rule = self._running, self._running.model.rule
        assert rule
        if not (is_unknown := self.period[running.members] == NEVER).any():
            return
        members, lattices = running.members[is_unknown], running.fetch(is_unknown)
        replay = Replay(replayer, lattices)
        counts = replay.record_at(np.array([rule.period]))
        if (is_back := (replay.batch.lattices() == lattices).all(axis=(1, 2))).any():
            cars = running.cars[:, members, np.newaxis]
            velocities = velocity_of(running.model, counts, cars, 0, rule.period)[is_back, 0]
            is_jam = is_standing_still(replayer, lattices[is_back], rule.period)
            self._mark_jams(members[is_back][is_jam], velocities[is_jam])

    def _judge(self, replayer: Replayer, members: Ints, lattices: Cells, period: int) -> None:
        """Mark the jams among a rule's repeating lattices, and drop periods that were mere luck."""
        is_jam = is_standing_still(replayer, lattices, period)
        self._mark_jams(members[is_jam], self.velocity[members[is_jam]])
        if not is_jam.all():
            lucky = members[~is_jam][~is_certain(replayer, lattices[~is_jam], period)]
            self.period[lucky], self.velocity[lucky] = NEVER, np.nan

    def _mark_jams(self, members: Ints, velocities: Floats) -> None:
        self._detector.outcomes[members] = JAMMED
        self._detector.jam_velocities[members] = velocities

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
