"""The main loop, which runs a batch of lattices from start to end on any backend."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Collection
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells, Floats, Ints
from bml.backend.contract import Backend, Start
from bml.backend.counts import AnyCounts
from bml.runs.pacing import Pacer
from bml.runs.periods.finder import PeriodFinder, Receivers
from bml.runs.periods.replay import Replayer
from bml.runs.running import RunningBatch, ShowLattices
from bml.runs.sampling import Sampler
from bml.runs.schedule import MAX_BLOCK_SAMPLES, NEVER, SampleBlock, Schedule
from bml.runs.settling import FREE_FLOW, UNSETTLED, SettlingDetector
from bml.runs.summarising import Ensemble, record_summary, summarises
from bml.runs.tails import Tail, tail_of


class Endings(NamedTuple):
    """How each lattice of a batch ended."""

    outcome: Ints
    """The state at the end time, as an index into `OUTCOMES`."""
    settled_at: Ints
    """The time of the first sample that is free-flow or jammed, or `NEVER`."""
    final_velocity: Floats
    tails: list[Tail]
    """The `Tail`s that give the remaining samples of the lattices that settled before the end."""
    period: Ints
    """The period of each lattice in steps, or `NEVER` if none was found."""
    period_velocity: Floats
    jumped_at: Ints
    """The time at which a lattice was found periodic and no longer simulated, or `NEVER`."""


class Evolution:
    """Runs a batch of lattices through a schedule, and drops those that settle or repeat."""

    def __init__(
        self,
        backend: Backend,
        start: Start,
        schedule: Schedule,
        threads: int = 1,
        *,
        keep_lattices: bool = False,
        resumed_from: Start | None = None,
        show_at: Collection[int] = (),
        show: ShowLattices = lambda members, time, lattices: None,
    ) -> None:
        """Start the batch. `show` is called with the lattices at each time in `show_at`.

        `resumed_from` is the start of a run that is taken up again. Then `start` may lie within
        the schedule, and is not measured again.
        """
        is_resumed = resumed_from is not None
        self._show_at, self._on_show = set(show_at), show
        self._wanted = sorted({*show_at, *[schedule.end_time] * keep_lattices})
        """The times at which the cells of the lattices must be fetched from the backend."""
        self.schedule, self._is_resumed, self._keep_lattices = schedule, is_resumed, keep_lattices
        self.running = running = RunningBatch(backend, start, threads)
        self.sampler = Sampler(start.model, schedule, len(running.members))
        self.detector = SettlingDetector(running)
        self.periods = PeriodFinder(
            running, resumed_from or start, schedule, self.detector, is_resumed
        )
        self.final_lattices: dict[int, Cells] = {}
        """The lattices at the end time by their index in the batch, if `keep_lattices` is set."""
        self.is_replaying = False
        self._tails: list[Tail] = []
        self._ensemble: Ensemble | None = None

    def run(
        self,
        on_block: Callable[[SampleBlock], object] = lambda block: None,
        on_progress: Callable[[int, int], object] = lambda steps_done, still_running: None,
        ensemble: Ensemble | None = None,
    ) -> Endings:
        """Run to the end. `on_progress` is called several times a second, and may raise to stop.

        `on_block` receives each lattice's samples in order from sample 0. If a lattice settles, its
        blocks reach at least that sample, and its `Tail` gives the rest. A rule has no tails, so
        with an `ensemble` its blocks go on to the end. If the backend can summarise samples, most
        of them go to `ensemble` as summaries instead.
        """
        self._ensemble = ensemble if summarises(self.running) else None
        running, schedule = self.running, self.schedule
        pacer, self.sampler.on_block = Pacer(running.model, len(running.members)), on_block

        def report() -> None:
            on_progress(running.time - schedule.start_time, len(running.members))

        if not self._is_resumed:
            self._record(np.array([running.time]), 0 if schedule.samples else None)
        self._show_if_wanted()
        middle = self._ensemble.stop if self._ensemble else 0
        fixed = sorted([*self.sampler.last_cycle, *self._wanted, middle, schedule.end_time])
        while len(running.members) and (before := running.time) < schedule.end_time:
            stop = min(fixed[bisect_right(fixed, before)], self.periods.next_stop)
            self._advance_towards(min(before + pacer.start_call(), stop))
            pacer.end_call(running.time - before)
            self._show_if_wanted()
            if running.time == self.periods.next_stop and len(running.members):
                self.is_replaying = True
                later = self._wanted_from(running.time + 1)
                receivers = Receivers(self.sampler, later, self._show, ensemble is not None)
                self.periods.examine(Replayer(running, pacer.affordable, report), receivers)
                self.is_replaying = False
            report()
        if len(running.members) and running.model.rule:
            self.periods.look_past_the_end(Replayer(running, pacer.affordable, report))
        elif len(running.members):
            self.detector.look_past_the_end()
        del running.batch  # Frees its memory while the caller still holds the results.
        return self._endings()

    def _advance_towards(self, time: int) -> None:
        """Advance to `time`, taking the samples on the way. Stop early if they fill a block."""
        running, schedule = self.running, self.schedule
        is_measured = schedule.every is not None or self.periods.search.is_probed(time)
        if not is_measured and time - running.time > 2:
            running.batch.advance(time - 2 - running.time)  # The last two steps show a jam.
            running.time = self.detector.since[running.members] = time - 2
        first = schedule.samples_until(running.time)
        room = max(1, MAX_BLOCK_SAMPLES // len(running.members))
        if (last := min(schedule.samples_until(time), first + room)) > first:
            self._record(schedule.times(first, last), first)
        else:
            self._record(np.array([time]), None)

    def _record(self, times: Ints, first: int | None) -> None:
        """Measure at `times`, which are the samples from number `first` on.

        If `first` is None, `times` holds a single time that is not a sample.
        """
        running, search = self.running, self.periods.search
        if self._ensemble and first is not None and self._stands_at_sample(max(0, first - 1)):
            summary = record_summary(running, search, self._ensemble, first, first + len(times))
            self.sampler.count_last_cycle(running.members, running.time, counts := summary.kept)
            settled = self.detector.observe_summary(summary, times)
        else:
            counts = search.record(running.batch.record_at, running.members, running.time, times)
            self.sampler.observe(running.members, running.time, first, counts)
            settled = self.detector.observe(counts, times)
        running.time = int(times[-1])
        if settled.any():
            self._drop_settled(counts, between_samples=first is None)

    def _stands_at_sample(self, sample: int) -> bool:
        """Whether the batch's current time is the time of the sample with this number."""
        return bool(self.running.time == self.schedule.times(sample, sample + 1)[0])

    def _drop_settled(self, counts: AnyCounts, between_samples: bool) -> None:
        running, schedule = self.running, self.schedule
        outcomes = self.detector.outcomes[running.members]
        following = schedule.samples_until(running.time)
        times = schedule.times(following, min(following + 2, schedule.samples))
        self._tails.append(tail := tail_of(running, outcomes, counts, times))
        if between_samples and len(times):
            counts = tail.counts_at(times[:1], running.time)
            self.sampler.report(SampleBlock(tail.members, following, counts))
        if later := self._wanted_from(running.time):
            lattices = running.fetch(outcomes != UNSETTLED)
            for start, end in pairwise([running.time, *later]):
                tail.fast_forward(lattices, start, end)
                self._show(tail.members, end, lattices)
        running.remove(outcomes != UNSETTLED)

    def _wanted_from(self, time: int) -> list[int]:
        return self._wanted[bisect_left(self._wanted, time) :]

    def _show_if_wanted(self) -> None:
        running = self.running
        is_last = self._keep_lattices and running.time == self.schedule.end_time
        if len(running.members) and (is_last or running.time in self._show_at):
            self._show(running.members, running.time, running.batch.lattices())

    def _show(self, members: Ints, time: int, lattices: Cells) -> None:
        if time in self._show_at:
            self._on_show(members, time, lattices)
        if self._keep_lattices and time == self.schedule.end_time:
            self.final_lattices.update(zip(members.tolist(), lattices, strict=True))

    def _endings(self) -> Endings:
        outcomes, periods = self.detector.outcomes, self.periods
        settled_at = self.schedule.next_sample_times(self.detector.since)
        is_unsettled = outcomes == UNSETTLED
        # A settled run has the velocity of its last state, however late it settled.
        settled_velocity = np.where(outcomes == FREE_FLOW, 1.0, 0.0)
        if self.running.model.rule:
            settled_velocity = self.detector.rule_velocities
        last_cycle_velocity = self.sampler.last_cycle_velocity(self.running.cars)
        return Endings(
            outcomes,
            np.where(is_unsettled, NEVER, settled_at),
            np.where(is_unsettled, last_cycle_velocity, settled_velocity),
            self._tails,
            np.where(is_unsettled, periods.period, NEVER),
            np.where(is_unsettled, periods.velocity, np.nan),
            periods.jumped_at,
        )
