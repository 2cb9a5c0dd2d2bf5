"""Drives a batch from start to end on any backend."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells, Flags, Floats, Ints
from bml._util.checks import Every
from bml.backend.contract import Backend, Counts, Start, require_support
from bml.model import observables
from bml.model.lattice import free_moves
from bml.runs.pacing import Pacer
from bml.runs.periods.confirmation import confirm_periods
from bml.runs.periods.jump import PeriodicTail
from bml.runs.periods.replay import Replay, Replayer
from bml.runs.periods.search import PeriodSearch, SearchWindow
from bml.runs.schedule import MAX_BLOCK_SAMPLES, NEVER, SampleBlock, Schedule
from bml.runs.settling import FREE_FLOW, JAMMED, UNSETTLED, SettlingDetector
from bml.runs.tails import Tail, final_velocities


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


class Position(NamedTuple):
    """With its lattice and its samples so far, all that an unsettled run needs to go on."""

    time: int
    unsampled_moves: int
    last_cycle_moves: int
    last_moved: int
    probes: Ints
    """Of the search for a period."""


class Evolution:
    """One batch on its way through a schedule. Lattices leave it as they settle or repeat."""

    def __init__(
        self,
        backend: Backend,
        start: Start,
        steps: int,
        every: Every | None,
        *,
        threads: int = 1,
        keep_lattices: bool = False,
    ) -> None:
        """Start the batch. No reference to its starting lattices is kept."""
        require_support(type(backend).__name__, backend, start.model)
        count = len(start.instances)
        self.model = start.model
        self.schedule = Schedule(start.time, steps, every)
        self._batch, self.cars = backend.start_batch(start, threads)
        self.final_lattices: dict[int, Cells] = {}
        """With `keep_lattices`, each lattice at the end time, by its place in the batch."""

        self._backend, self._threads, self._keep_lattices = backend, threads, keep_lattices
        self._seed, self._instances = start.seed, start.instances
        self._members = np.arange(count)
        self._time = start.time
        self._last_cycle = self.schedule.last_cycle(self.model.cycle)
        self._last_cycle_moves = np.zeros(count, np.int64)
        self._unsampled_moves = np.zeros(count, np.int64)
        self._tails: list[Tail] = []
        self._detector = SettlingDetector(
            self.model, self.cars, self._time, self._batch.some_lattices
        )
        self._search = PeriodSearch(self.model, self.schedule, self._time - 1)
        self._period, self._jumped_at = np.full((2, count), NEVER)
        self._period_velocity = np.full(count, np.nan)
        self._has_begun = self._is_replaying = False

    def position(self) -> tuple[Position, Cells] | None:
        """Where a batch of one lattice stands during `on_progress`, if it can be resumed there."""
        if not len(self._members) or self._time == self.schedule.end_time or self._is_replaying:
            return None
        counters = self._unsampled_moves, self._last_cycle_moves, self._detector.since
        unsampled, last_cycle, last_moved = (int(counter[0]) for counter in counters)
        position = Position(self._time, unsampled, last_cycle, last_moved, self._search.so_far)
        return position, self._batch.lattices()[0]

    def resume(self, schedule: Schedule, position: Position) -> None:
        """Take the lattice that this began with for one that had got to `position`."""
        self.schedule, self._has_begun = schedule, True
        self._last_cycle = schedule.last_cycle(self.model.cycle)
        self._unsampled_moves[0], self._last_cycle_moves[0], self._detector.since[0] = position[1:4]
        self._search = PeriodSearch(self.model, schedule, position.time)
        self._search.restore(position.probes)

    def run(
        self,
        on_block: Callable[[SampleBlock], object] = lambda block: None,
        on_progress: Callable[[int, int], object] = lambda steps_done, still_running: None,
    ) -> Endings:
        """Run to the end. `on_progress` is called several times a second, and may raise to stop.

        A lattice's blocks follow on without gaps from sample 0. If it settles they reach at least
        that sample, and its tail holds the rest.
        """
        schedule, pacer = self.schedule, Pacer(self.model, len(self._members))

        def report() -> None:
            on_progress(self._time - schedule.start_time, len(self._members))

        self._on_block = on_block
        if not self._has_begun:
            self._record(np.array([self._time]), 0 if schedule.samples else None)
        while len(self._members) and self._time < schedule.end_time:
            before, window = self._time, self._search.window
            stops = *self._last_cycle, window.end if window else schedule.end_time
            stop = min(t for t in stops if t > before)
            self._advance_towards(min(before + pacer.start_call(), stop))
            pacer.end_call(self._time - before)
            if window and self._time == window.end and len(self._members):
                replayer = Replayer(
                    self._backend, self._time, self._threads, pacer.affordable, report
                )
                self._find_periods(window, replayer)
            report()
        if len(self._members):
            if self._keep_lattices:
                self._keep(self._members, self._batch.lattices())
            self._detector.look_past_the_end(self._members, self._batch.record(2, 1).moves[:, 0])
        endings = self._endings()
        del self._batch, self._detector
        return endings

    def _advance_towards(self, time: int) -> None:
        """Take the samples up to `time`, or if there are none, go there."""
        schedule = self.schedule
        is_probed = self._search.window and time >= self._search.window.begin
        if schedule.every is None and time - self._time > 2 and not is_probed:
            self._batch.advance(time - 2 - self._time)  # The last two steps show a jam.
            self._time = time - 2
            self._detector.skip_to(self._members, self._time)
        first = schedule.samples_until(self._time)
        room = max(1, MAX_BLOCK_SAMPLES // len(self._members))
        if (last := min(schedule.samples_until(time), first + room)) > first:
            self._record(schedule.times(first, last), first)
        else:
            self._record(np.array([time]), None)

    def _record(self, times: Ints, first: int | None) -> None:
        """Measure at `times`: the samples from number `first` on, or else one time between two."""
        members, before = self._members, self._time
        counts = self._search.record(self._batch, members, before, times)
        self._time = int(times[-1])
        if self._last_cycle[0] <= before < self._last_cycle[1]:
            self._last_cycle_moves[members] += counts.moves.sum(axis=1)
        settled = self._detector.observe(members, counts, times)
        if first is None:
            self._unsampled_moves[members] += counts.moves[:, 0]
        else:
            self._report(SampleBlock(members, first, counts))
        if settled.any():
            self._drop(settled, counts, between_samples=first is None)

    def _report(self, block: SampleBlock) -> None:
        if (earlier := self._unsampled_moves[block.members]).any():
            moves = block.counts.moves.copy()
            moves[:, 0] += earlier
            block = block._replace(counts=block.counts._replace(moves=moves))
            self._unsampled_moves[block.members] = 0
        self._on_block(block)

    def _drop(self, settled: Flags, counts: Counts, between_samples: bool) -> None:
        schedule, members = self.schedule, self._members[settled]
        flowing = self._detector.outcomes[members] == FREE_FLOW
        d_perp = counts.d_perp[settled][:, [-1, -1]]
        following = schedule.samples_until(self._time)
        times = schedule.times(following, min(following + 2, schedule.samples))
        if not flowing.all() and ((times - self._time) % 2).any():
            d_perp[~flowing, (self._time + 1) % 2] = self._d_perp_of_jams_a_step_on()
        d_parallel, moving_cars = counts.d_parallel[settled, -1], self.cars[:, members] * flowing
        tail = Tail(members, self._time, d_parallel, d_perp, moving_cars, bool(flowing.all()))
        self._tails.append(tail)

        if between_samples and len(times):
            self._report(SampleBlock(members, following, tail.counts_at(times[:1], self._time)))
        if self._keep_lattices:
            tail.fast_forward(lattices := self._fetch(settled), schedule.end_time)
            self._keep(members, lattices)
        self._remove(settled)

    def _remove(self, leaving: Flags) -> None:
        self._members = self._members[~leaving]
        if len(self._members):
            self._batch.keep(np.flatnonzero(~leaving))

    def _find_periods(self, window: SearchWindow, replayer: Replayer) -> None:
        places, lags = self._search.close_window(self._members)
        if not len(places):
            return
        self._is_replaying = True
        members, lattices = self._members[places], self._batch.some_lattices(places)
        for k, (steps, moves) in confirm_periods(replayer, lattices, lags, window).items():
            self._period[members[k]] = steps
            self._period_velocity[members[k]] = moves / (
                steps // 2 * int(self.cars[:, members[k]].sum())
            )
        periods = self._period[members]
        if self._search.window and (periods != NEVER).any():
            for period in np.unique(periods[periods != NEVER]).tolist():
                alike = np.flatnonzero(periods == period)
                at_once = max(1, 4 * MAX_BLOCK_SAMPLES // period)
                for some in np.split(alike, range(at_once, len(alike), at_once)):
                    self._jump(members[some], lattices[some], period, replayer)
            self._remove(self._period[self._members] != NEVER)
        self._is_replaying = False

    def _jump(self, members: Ints, lattices: Cells, period: int, replayer: Replayer) -> None:
        schedule, self._jumped_at[members] = self.schedule, self._time
        if schedule.samples:
            last_cycle = np.maximum(self._last_cycle, self._time)
            tail = PeriodicTail(replayer, lattices, period, schedule, also=last_cycle)
            self._last_cycle_moves[members] += np.diff(tail.moves_until(last_cycle))[:, 0]
            for block in tail.blocks(members):
                self._report(block)
                replayer.after_call()
        if self._keep_lattices:
            phase = (schedule.end_time - self._time) % period
            self._keep(members, Replay(replayer, lattices).lattices_at(phase))

    def _d_perp_of_jams_a_step_on(self) -> Ints:
        is_jam = self._detector.outcomes[self._members] == JAMMED
        instances = self._instances[self._members[is_jam]]
        start = Start(self.model, self._time + 1, self._fetch(is_jam), instances, self._seed)
        batch, _ = self._backend.start_batch(start, self._threads)
        return batch.record(0, 1).d_perp[:, 0]

    def _fetch(self, which: Flags) -> Cells:
        return self._batch.some_lattices(np.flatnonzero(which))

    def _keep(self, members: Ints, lattices: Cells) -> None:
        self.final_lattices.update(zip(members.tolist(), lattices, strict=True))

    def _endings(self) -> Endings:
        outcomes, (begin, end) = self._detector.outcomes, self._last_cycle
        settled_at = self.schedule.next_sample_times(self._detector.since)
        velocity = np.full(len(outcomes), np.nan)
        if begin < end:
            possible = free_moves(self.cars[0], self.cars[1], begin, end)
            velocity = observables.velocity(self._last_cycle_moves, possible)
        return Endings(
            outcomes,
            np.where(outcomes == UNSETTLED, NEVER, settled_at),
            final_velocities(outcomes, velocity),
            self._tails,
            self._period,
            self._period_velocity,
            self._jumped_at,
        )
