"""Each run's means over the second half of its time. A settled run has those of its last state."""

import numpy as np

from bml._util.arrays import Floats, Ints
from bml.backend.counts import zero_counts
from bml.backend.summary import Summary
from bml.model import observables
from bml.model.lattice import free_moves
from bml.runs.evolution import Endings
from bml.runs.schedule import NEVER, SampleBlock
from bml.sweeps.parameters import Point


class SteadyState:
    """The sums are integers, so they do not depend on how the samples arrive."""

    def __init__(self, point: Point, lattices: int) -> None:
        self._point, self._schedule = point, point.schedule
        self._first = self._schedule.samples_until(point.steps // 2)
        self._sums = zero_counts(lattices)
        self._last_d_parallel = np.zeros(lattices, np.int64)

    def add(self, block: SampleBlock) -> None:
        self._last_d_parallel[block.members] = block.counts.d_parallel[:, -1]
        if (first := max(self._first, block.first)) < block.last:
            d_parallel, d_perp, moves = (each[:, first - block.first :] for each in block.counts)
            # A distance counts for the steps since the sample before.
            gaps = np.diff(self._schedule.times(first - 1, block.last))
            self._sums[:, block.members] += d_parallel @ gaps, d_perp @ gaps, moves.sum(axis=1)

    def weights(self, first: int, last: int) -> Ints:
        """What `add` would give each of these samples."""
        samples = np.arange(first, last)
        gaps = self._schedule.time_of(samples) - self._schedule.time_of((samples - 1).clip(0))
        return np.where(samples >= self._first, gaps, 0)

    def add_summary(self, members: Ints, summary: Summary) -> None:
        self._last_d_parallel[members] = summary.kept.d_parallel[:, -1]
        if summary.weighted.any():
            self._sums[:, members] += summary.weighted

    def means(self, endings: Endings, cars: Ints, last_d_perp: Ints) -> dict[str, Floats]:
        model, density = self._point.model, self._point.density
        begin, end = self._schedule.time_of(
            np.array([self._first, self._point.samples]) - 1
        ).tolist()
        means = np.full(self._sums.shape, np.nan)
        if begin < end:
            means[:2] = self._sums[:2] / (end - begin)
            means[2] = observables.velocity(self._sums[2], free_moves(cars[0], cars[1], begin, end))
        last = self._last_d_parallel, last_d_perp, endings.final_velocity
        d_parallel, d_perp, velocity = np.where(endings.settled_at == NEVER, means, last)
        return {
            "steady_velocity": velocity,
            "steady_D_parallel": observables.normalise_parallel(d_parallel, model, density),
            "steady_D_perp": observables.normalise_perp(d_perp, model, density),
        }
