"""Runs copies of some lattices of a batch, without disturbing the batch itself."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.counts import AnyCounts, joined, thinned
from bml.model import Model
from bml.runs.running import RunningBatch


class Replayer(NamedTuple):
    original: RunningBatch
    steps_per_call: int
    after_call: Callable[[], object]


class Replay:
    """A separate batch of copied lattices, whose steps are counted from the time of copying."""

    def __init__(
        self,
        replayer: Replayer,
        lattices: Cells,
        model: Model | None = None,
        time: int | None = None,
        members: Ints | None = None,
    ) -> None:
        """Start as `RunningBatch.copy` does, by default at the original's present time."""
        self._replayer, self._steps, original = replayer, 0, replayer.original
        self.batch = original.copy(
            lattices, original.time if time is None else time, model, members
        )

    def record_at(self, stops: Ints) -> AnyCounts:
        """Measure at the step counts `stops`, in calls short enough to report progress between."""
        if stops[-1] - self._steps <= (most := self._replayer.steps_per_call):
            return self._call(stops)
        times = np.union1d(stops, pauses := np.arange(self._steps + most, stops[-1], most))
        parts = [self._call(some) for some in np.split(times, times.searchsorted(pauses, "right"))]
        return thinned(joined(parts), times.searchsorted(stops))

    def lattices_at(self, stop: int, places: Ints | None = None) -> Cells:
        """Return the lattices after `stop` steps: all of them, or those at `places`."""
        self.record_at(np.array([stop]))
        return self.batch.lattices() if places is None else self.batch.some_lattices(places)

    def _call(self, stops: Ints) -> AnyCounts:
        counts = self.batch.record_at(stops - self._steps)
        self._steps = int(stops[-1])
        self._replayer.after_call()
        return counts
