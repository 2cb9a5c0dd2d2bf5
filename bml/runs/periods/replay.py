"""Copies of some lattices of a batch, which run on without disturbing it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import Backend, Counts, start_from


class Replayer(NamedTuple):
    backend: Backend
    time: int
    threads: int
    steps_per_call: int
    after_call: Callable[[], object]


class Replay:
    """Steps are counted from the time at which the copies were taken."""

    def __init__(self, replayer: Replayer, lattices: Cells) -> None:
        self._replayer, self._steps = replayer, 0
        start = start_from(lattices, replayer.time)
        self.batch, _ = replayer.backend.start_batch(start, replayer.threads)

    def record_at(self, stops: Ints) -> Counts:
        """As a batch does, but in calls that are short enough for progress and Ctrl-C."""
        if stops[-1] - self._steps <= self._replayer.steps_per_call:
            return self._call(stops)
        parts: list[Counts] = []
        while len(stops):
            unsampled: int | Ints = 0
            while stops[0] > (limit := self._steps + self._replayer.steps_per_call):
                unsampled = unsampled + self._call(np.array([limit])).moves[:, 0]
            now, stops = np.split(stops, [stops.searchsorted(limit, side="right")])
            counts = self._call(now)
            moves = counts.moves.copy()
            moves[:, 0] += unsampled
            parts.append(counts._replace(moves=moves))
        return Counts(*np.concatenate(parts, axis=2))

    def lattices_at(self, stop: int) -> Cells:
        self.record_at(np.array([stop]))
        return self.batch.lattices()

    def _call(self, stops: Ints) -> Counts:
        counts = self.batch.record_at(stops - self._steps)
        self._steps = int(stops[-1])
        self._replayer.after_call()
        return counts
