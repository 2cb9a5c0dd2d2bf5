"""Drives a batch from start to end on any backend: sampling, settling and fast-forwarding."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bml.arrays import Cells, Flags, Ints
from bml.contract import Backend, Batch, Counts
from bml.lattice import count_cars, flow_freely, free_moves
from bml.pacing import Pacer
from bml.settling import FREE_FLOW, JAMMED, UNSETTLED, Watch

NEVER = -1

_MAX_BLOCK_SAMPLES = 2**20


@dataclass(frozen=True)
class Schedule:
    """A run of `steps` from `start_time`, sampled at its start and then `every` so many steps."""

    start_time: int
    steps: int
    every: int | None

    @property
    def end_time(self) -> int:
        return self.start_time + self.steps

    @property
    def samples(self) -> int:
        return self.steps // self.every + 1 if self.every else 0


class Block(NamedTuple):
    """Samples `first`, `first + 1`, … of the lattices numbered `members`, one row for each.

    A lattice's blocks follow on without gaps from sample 0. Those of a lattice that settles reach
    at least the sample where it did, and the samples beyond it are true values too.
    """

    members: Ints
    first: int
    counts: Counts


class Endings(NamedTuple):
    """How each lattice of a batch ended."""

    outcomes: Ints
    """The state at the end time, as an index into `OUTCOMES`."""
    settled_at: Ints
    """The time of the first sample that is free-flow or jammed, or `NEVER`."""
    reported: Ints
    """How many samples came in blocks. The rest are those of a settled state, given below."""
    d_parallel: Ints
    d_perp: Ints
    """Indexed `[lattice, t % 2]`: a jam stands still, but d_perp depends on whose turn it is."""


class Evolution:
    """One batch on its way through a schedule. Lattices leave the backend as they settle."""

    def __init__(
        self,
        backend: Backend,
        lattices: Cells,
        schedule: Schedule,
        *,
        threads: int = 1,
        keep_lattices: bool = False,
    ) -> None:
        """Load a checked, C-contiguous stack of lattices; no reference to it is kept."""
        self.size = lattices.shape[-1]
        self.schedule = schedule
        self.h_cars, self.v_cars = count_cars(lattices)
        self.final_lattices: dict[int, Cells] = {}
        """With `keep_lattices`, each lattice at the end time, by its number."""

        self._backend = backend
        self._threads = threads
        self._keep_lattices = keep_lattices
        self._batch = self._load(lattices, schedule.start_time)
        self._members = np.arange(len(lattices))
        self._time = schedule.start_time
        self._unsampled_moves = np.zeros(len(lattices), np.int64)
        self._reported = np.zeros(len(lattices), np.int64)
        self._settled_d_parallel = np.zeros(len(lattices), np.int64)
        self._settled_d_perp = np.zeros((len(lattices), 2), np.int64)
        self._watch = Watch(len(lattices), self._time)
        self._pacer = Pacer(self.size, len(lattices))

    def run(
        self,
        on_block: Callable[[Block], object] = lambda block: None,
        on_progress: Callable[[int, int], object] = lambda steps_done, still_running: None,
    ) -> Endings:
        """Run to the end. `on_progress` is called several times a second, and may raise to stop."""
        schedule = self.schedule
        self._on_block = on_block
        self._record(0, 1)
        while len(self._members) and self._time < schedule.end_time:
            before = self._time
            self._take_steps(min(self._pacer.start_call(), schedule.end_time - self._time))
            self._pacer.end_call(self._time - before)
            on_progress(self._time - schedule.start_time, len(self._members))
        if len(self._members):
            self._collect_lattices(np.ones(len(self._members), bool))
            self._watch.look_past_the_end(self._members, self._batch.record(2, 1).moves[:, 0])
        del self._batch
        return Endings(
            self._watch.outcomes,
            self._settled_at(),
            self._reported,
            self._settled_d_parallel,
            self._settled_d_perp,
        )

    def _load(self, lattices: Cells, time: int) -> Batch:
        read_only = lattices.view()
        read_only.flags.writeable = False
        return self._backend.load(read_only, time, self._threads)

    def _take_steps(self, most: int) -> None:
        every = self.schedule.every
        if every is None:
            if most > 2:
                self._batch.advance(most - 2)
                self._time += most - 2
                self._watch.skip_to(self._members, self._time)
            self._record(min(most, 2), 1)
            return
        to_next_sample = every - (self._time - self.schedule.start_time) % every
        if to_next_sample == every <= most:
            room = max(1, _MAX_BLOCK_SAMPLES // len(self._members))
            self._record(every, min(most // every, room))
        else:
            self._record(min(most, to_next_sample), 1)

    def _record(self, interval: int, count: int) -> None:
        """Measure `count` times; either all of them are samples, or the only one is not."""
        counts = self._batch.record(interval, count)
        times = self._time + interval * np.arange(1, count + 1)
        self._time += interval * count
        settled = self._watch.observe(self._members, counts, times)

        if every := self.schedule.every:
            sample, past_it = divmod(self._time - self.schedule.start_time, every)
            if past_it:
                self._unsampled_moves[self._members] += counts.moves[:, 0]
            else:
                if 0 < interval < every:
                    earlier = self._unsampled_moves[self._members, np.newaxis]
                    counts = counts._replace(moves=counts.moves + earlier)
                    self._unsampled_moves[:] = 0
                self._report(Block(self._members, sample + 1 - count, counts))
            if settled.any():
                self._note_settled_values(counts, settled, both_parities=bool(every % 2))
                if past_it and sample + 1 < self.schedule.samples:
                    self._predict_sample(self._members[settled], sample + 1, every - past_it)

        if settled.any():
            self._collect_lattices(settled)
            self._members = self._members[~settled]
            if len(self._members):
                self._batch.keep(np.flatnonzero(~settled))

    def _report(self, block: Block) -> None:
        self._reported[block.members] = block.first + block.counts.moves.shape[1]
        self._on_block(block)

    def _note_settled_values(self, counts: Counts, settled: Flags, both_parities: bool) -> None:
        jammed = settled & (self._watch.outcomes[self._members] == JAMMED)
        members = self._members[jammed]
        self._settled_d_parallel[members] = counts.d_parallel[jammed, -1]
        self._settled_d_perp[members] = counts.d_perp[jammed, -1:]
        if len(members) and (both_parities or (self._time - self.schedule.start_time) % 2):
            one_step_on = self._load(self._fetch(jammed), self._time + 1).record(0, 1)
            self._settled_d_perp[members, (self._time + 1) % 2] = one_step_on.d_perp[:, 0]

    def _predict_sample(self, members: Ints, sample: int, steps_away: int) -> None:
        """Report the next sample of lattices that settled between two samples."""
        flowing = self._watch.outcomes[members] == FREE_FLOW
        h_cars, v_cars = self.h_cars[members] * flowing, self.v_cars[members] * flowing
        if int((h_cars + v_cars).max()) * steps_away >= 2**63:
            raise ValueError("the moves between two samples pass 2**63; choose a smaller `every`")
        time = self._time + steps_away
        values = np.array(
            [
                self._settled_d_parallel[members],
                self._settled_d_perp[members, time % 2],
                self._unsampled_moves[members] + free_moves(h_cars, v_cars, self._time, time),
            ]
        )
        self._report(Block(members, sample, Counts(*values[..., np.newaxis])))

    def _collect_lattices(self, which: Flags) -> None:
        if not self._keep_lattices:
            return
        for member, lattice in zip(self._members[which], self._fetch(which), strict=True):
            if self._watch.outcomes[member] == FREE_FLOW:
                flow_freely(lattice, self._time, self.schedule.end_time)
            self.final_lattices[int(member)] = lattice

    def _fetch(self, which: Flags) -> Cells:
        lattices = self._batch.lattices()
        return lattices if which.all() else lattices[which]

    def _settled_at(self) -> Ints:
        start, every = self.schedule.start_time, self.schedule.every
        if every is None:
            return np.full(len(self._watch.since), NEVER)
        sample = -((start - self._watch.since) // every)
        sampled = (self._watch.outcomes != UNSETTLED) & (sample < self.schedule.samples)
        return np.where(sampled, start + sample * every, NEVER)
