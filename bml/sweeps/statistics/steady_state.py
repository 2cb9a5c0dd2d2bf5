"""Each run's means over the second half of its time. A settled run has those of its last state."""

import numpy as np

from bml._util.arrays import Floats, Ints
from bml.backend.counts import OpenCounts, as_counts, is_summed, moves_due, zero_counts
from bml.backend.summary import Summary
from bml.model import observables
from bml.runs.evolution import Endings
from bml.runs.schedule import NEVER, SampleBlock
from bml.sweeps.parameters import Point


class SteadyState:
    """The sums are integers, so they do not depend on how the samples arrive."""

    def __init__(self, point: Point, lattices: int) -> None:
        self._point, self._schedule = point, point.schedule
        self._first = self._schedule.samples_until(point.steps // 2)
        self._sums, self._is_summed = (
            zero_counts(lattices, model=point.model),
            is_summed(point.model),
        )
        self._last_d_parallel = np.zeros(lattices, np.int64)

    def add(self, block: SampleBlock) -> None:
        self._last_d_parallel[block.members] = block.counts.d_parallel[:, -1]
        if (first := max(self._first, block.first)) < block.last:
            later = (each[:, first - block.first :] for each in block.counts)
            # What describes a state counts for the steps since the sample before.
            gaps = np.diff(self._schedule.times(first - 1, block.last))
            self._sums[:, block.members] += [
                each.sum(axis=1) if adds_up else each @ gaps
                for each, adds_up in zip(later, self._is_summed, strict=True)
            ]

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
        model, sums = self._point.model, as_counts(self._sums)
        begin, end = self._schedule.time_of(
            np.array([self._first, self._point.samples]) - 1
        ).tolist()
        steps = end - begin or np.nan

        def unless_settled(mean: Floats, last: Floats | Ints | int) -> Floats:
            return np.where(endings.settled_at == NEVER, mean if begin < end else np.nan, last)

        means: dict[str, Floats] = {}
        if isinstance(sums, OpenCounts):
            means["outflow"] = unless_settled(observables.outflow(sums.exits, model, steps), 0)
            means["density"] = unless_settled(sums.cars / steps / model.cells, 0)
        density = means.get("density", self._point.density)
        velocity = observables.velocity(sums.moves, moves_due(sums, cars, begin, end))
        d_parallel = unless_settled(sums.d_parallel / steps, self._last_d_parallel)
        d_perp = unless_settled(sums.d_perp / steps, last_d_perp)
        means["velocity"] = unless_settled(velocity, endings.final_velocity)
        means["D_parallel"] = observables.normalise_parallel(d_parallel, model, density)
        means["D_perp"] = observables.normalise_perp(d_perp, model, density)
        return {f"steady_{name}": values for name, values in means.items()}
