"""Finds the first sample at which a rule's periodic run was already in its cycle.

Each run is repeated from a snapshot beside its twin, which is the state that its cycle has at the
same time. The run has joined the cycle as soon as the two are equal.
"""

from collections import defaultdict

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.runs.periods.replay import Replay, Replayer
from bml.runs.periods.snapshots import Snapshot, Snapshots, is_same
from bml.runs.schedule import MAX_BLOCK_SAMPLES, Schedule

_PARTS = 8
"""The parts in which counts are compared. A run that agrees throughout one is measured no more."""


def first_periodic_samples(
    replayer: Replayer, now: Snapshot, period: int, snapshots: Snapshots, schedule: Schedule
) -> Ints:
    """Return the number of the first sample in the cycle, for each lattice that `now` holds."""
    firsts = np.zeros(len(now.members), np.int64)
    left, until = np.arange(len(now.members)), now.time
    for earlier in snapshots.backwards():
        members, twins = now.members[left], now.lattices[left]
        if phase := (earlier.time - now.time) % period:
            twins = Replay(replayer, twins).lattices_at(phase)
        lattices = earlier.of(members)
        if (is_apart := ~is_same(lattices, twins)).any():
            runs = Snapshot(earlier.time, members[is_apart], lattices[is_apart])
            pairs = _Pairs(replayer, runs, twins[is_apart], schedule, until)
            firsts[left[is_apart]] = pairs.first_equal(pairs.earliest_possible())
        left, until = left[~is_apart], earlier.time
        if not len(left):
            break
    return firsts


class _Pairs:
    """Runs that differ from their twins at a snapshot, and are equal to them at `until`."""

    def __init__(
        self, replayer: Replayer, runs: Snapshot, twins: Cells, schedule: Schedule, until: int
    ) -> None:
        self._replayer, self._runs, self._twins, self._schedule = replayer, runs, twins, schedule
        self._samples = range(schedule.samples_until(runs.time), schedule.samples_until(until - 1))
        """The samples between the two times. The one that follows them is surely in the cycle."""

    def earliest_possible(self) -> Ints:
        """Return a sample for each run before which its counts show that it was not its twin."""
        (run, twin), samples = self._replays(), self._samples
        earliest, places = np.full(len(self._twins), samples.start), np.arange(len(self._twins))
        at_once = max(1, min(len(samples) // _PARTS, MAX_BLOCK_SAMPLES // len(places)))
        for first in samples[::at_once]:
            numbers = np.arange(first, min(first + at_once, samples.stop))
            one, other = run.record_at(self._steps(numbers)), twin.record_at(self._steps(numbers))
            # Other moves show that the sample before differed, and other distances that this does.
            bounds = np.where(one.moves != other.moves, numbers, 0)
            is_apart = (one.d_parallel != other.d_parallel) | (one.d_perp != other.d_perp)
            bounds = np.where(is_apart, numbers + 1, bounds).max(axis=1)
            earliest[places] = np.maximum(earliest[places], bounds)
            if not len(differing := np.flatnonzero(bounds)):
                break
            places = places[differing]
            run.batch.keep(differing)
            twin.batch.keep(differing)
        return earliest

    def first_equal(self, earliest: Ints) -> Ints:
        """Compare each run with its twin, from its `earliest` sample until the two are equal."""
        (run, twin), due = self._replays(), defaultdict[int, list[int]](list)
        for place, sample in enumerate(earliest.tolist()):
            due[sample].append(place)
        firsts = np.full(len(earliest), self._samples.stop)
        while due and (sample := min(due)) in self._samples:
            places, steps = np.sort(due.pop(sample)), int(self._steps(np.array(sample)))
            is_equal = is_same(run.lattices_at(steps, places), twin.lattices_at(steps, places))
            firsts[places[is_equal]] = sample
            if not is_equal.all():
                due[sample + 1] += places[~is_equal].tolist()
        return firsts

    def _replays(self) -> tuple[Replay, Replay]:
        time, members, lattices = self._runs
        run = Replay(self._replayer, lattices, time=time, members=members)
        return run, Replay(self._replayer, self._twins, time=time)

    def _steps(self, samples: Ints) -> Ints:
        return self._schedule.time_of(samples) - self._runs.time
