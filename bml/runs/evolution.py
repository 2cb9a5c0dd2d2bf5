"""Drives a batch from start to end on any backend."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells, Floats, Ints
from bml.backend.contract import Backend, Start
from bml.backend.counts import AnyCounts
from bml.runs.pacing import Pacer
from bml.runs.periods.finder import PeriodFinder
from bml.runs.periods.replay import Replayer
from bml.runs.running import RunningBatch
from bml.runs.sampling import Sampler
from bml.runs.schedule import MAX_BLOCK_SAMPLES, NEVER, SampleBlock, Schedule
from bml.runs.settling import UNSETTLED, SettlingDetector
from bml.runs.summarising import Ensemble, record_summary, summarises
from bml.runs.tails import Tail, final_velocities, tail_of


class Endings(NamedTuple):
    """How each lattice of a batch ended."""

    outcome: Ints
    """The state at the end time, as an index into `OUTCOMES`."""
    settled_at: Ints
    """The time of the first sample that is free-flow or jammed, or `NEVER`."""
    final_velocity: Floats
    tails: list[Tail]
    """Of the lattices that settled, and so left the backend before the end."""
    period: Ints
    """In steps, or `NEVER`."""
    period_velocity: Floats
    jumped_at: Ints
    """When a periodic lattice left the backend, or `NEVER`."""


class Evolution:
    """One batch on its way through a schedule. Lattices leave it as they settle or repeat."""

    def __init__(
        self,
        backend: Backend,
        start: Start,
        schedule: Schedule,
        threads: int = 1,
        *,
        keep_lattices: bool = False,
        is_resumed: bool = False,
    ) -> None:
        """A resumed batch starts at any time of the schedule, and has been measured there."""
        self.schedule, self._is_resumed, self._keep_lattices = schedule, is_resumed, keep_lattices
        self.running = running = RunningBatch(backend, start, threads)
        self.sampler = Sampler(start.model, schedule, len(running.members))
        self.detector = SettlingDetector(running)
        self.periods = PeriodFinder(running, schedule, is_resumed)
        self.final_lattices: dict[int, Cells] = {}
        """With `keep_lattices`, each lattice at the end time, by its place in the batch."""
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

        A lattice's blocks follow on without gaps from sample 0. If it settles they reach at least
        that sample, and its tail holds the rest. If the backend can summarise samples, `ensemble`
        is given most of them in that form instead.
        """
        self._ensemble = ensemble if summarises(self.running) else None
        running, schedule, windows = self.running, self.schedule, self.periods.search.windows
        pacer, self.sampler.on_block = Pacer(running.model, len(running.members)), on_block

        def report() -> None:
            on_progress(running.time - schedule.start_time, len(running.members))

        if not self._is_resumed:
            self._record(np.array([running.time]), 0 if schedule.samples else None)
        while len(running.members) and (before := running.time) < schedule.end_time:
            stops = *self.sampler.last_cycle, windows[0].end if windows else schedule.end_time
            self._advance_towards(
                min(before + pacer.start_call(), *(t for t in stops if t > before))
            )
            pacer.end_call(running.time - before)
            if windows and running.time == windows[0].end and len(running.members):
                self.is_replaying = True
                ends = self.final_lattices if self._keep_lattices else None
                replayer = Replayer(running, pacer.affordable, report)
                self.periods.close_window(replayer, self.sampler, ends)
                self.is_replaying = False
            report()
        if len(running.members):
            if self._keep_lattices:
                self._keep(running.members, running.batch.lattices())
            self.detector.look_past_the_end()
        del running.batch  # Frees its memory while the caller still holds the results.
        return self._endings()

    def _advance_towards(self, time: int) -> None:
        """Take the samples up to `time`, or if there are none, go there."""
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
        """Measure at `times`: the samples from number `first` on, or else one time between two."""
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
        """Otherwise the host holds some of the moves of the next one."""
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
        if self._keep_lattices:
            tail.fast_forward(lattices := running.fetch(outcomes != UNSETTLED), schedule.end_time)
            self._keep(tail.members, lattices)
        running.remove(outcomes != UNSETTLED)

    def _keep(self, members: Ints, lattices: Cells) -> None:
        self.final_lattices.update(zip(members.tolist(), lattices, strict=True))

    def _endings(self) -> Endings:
        outcomes, periods = self.detector.outcomes, self.periods
        settled_at = self.schedule.next_sample_times(self.detector.since)
        return Endings(
            outcomes,
            np.where(outcomes == UNSETTLED, NEVER, settled_at),
            final_velocities(outcomes, self.sampler.last_cycle_velocity(self.running.cars)),
            self._tails,
            periods.period,
            periods.velocity,
            periods.jumped_at,
        )
