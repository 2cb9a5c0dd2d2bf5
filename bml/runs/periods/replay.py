"""Copies of some lattices of a batch, which run on without disturbing it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.counts import AnyCounts, joined, thinned
from bml.runs.running import RunningBatch


class Replayer(NamedTuple):
    original: RunningBatch
    steps_per_call: int
    after_call: Callable[[], object]


class Replay:
    """Steps are counted from the time at which the copies were taken."""

    def __init__(self, replayer: Replayer, lattices: Cells) -> None:
        self._replayer, self._steps = replayer, 0
        self.batch = replayer.original.copy(lattices, replayer.original.time)

    def record_at(self, stops: Ints) -> AnyCounts:
        """As a batch does, but in calls that are short enough for progress and Ctrl-C."""
        if stops[-1] - self._steps <= (most := self._replayer.steps_per_call):
            return self._call(stops)
        times = np.union1d(stops, pauses := np.arange(self._steps + most, stops[-1], most))
        parts = [self._call(some) for some in np.split(times, times.searchsorted(pauses, "right"))]
        return thinned(joined(parts), times.searchsorted(stops))

    def lattices_at(self, stop: int) -> Cells:
        self.record_at(np.array([stop]))
        return self.batch.lattices()

    def _call(self, stops: Ints) -> AnyCounts:
        counts = self.batch.record_at(stops - self._steps)
        self._steps = int(stops[-1])
        self._replayer.after_call()
        return counts
