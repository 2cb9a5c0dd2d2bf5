"""Late values: each run's means over its second half, or its final values if it settled."""

from itertools import pairwise

import numpy as np

from bml._util.arrays import Floats, Ints
from bml.backend.counts import OpenCounts, as_counts, is_summed, velocity_of, zero_counts
from bml.backend.summary import Summary
from bml.model import observables
from bml.runs.evolution import Endings
from bml.runs.schedule import NEVER, SampleBlock
from bml.sweeps.parameters import Point


def late_window(point: Point) -> tuple[int, int]:
    """Return the times of the samples between which the late values are averaged."""
    first = point.schedule.samples_until(point.steps // 2)
    begin, end = point.schedule.time_of(np.array([first, point.samples]) - 1).tolist()
    return begin, end


class LateValues:
    """Sums each run's samples over its third and fourth quarters, for late values and drifts."""

    def __init__(self, point: Point, lattices: int) -> None:
        self._point, self._schedule = point, (schedule := point.schedule)
        first, (begin, end) = schedule.samples_until(point.steps // 2), late_window(point)
        self._edges = first, schedule.samples_until((begin + end) // 2), point.samples
        """The first sample of the third quarter, that of the fourth, and the number of samples."""
        self.middle = int(schedule.time_of(np.array(self._edges[1] - 1)))
        """The time in steps at which the third quarter of the run ends."""
        self._times = begin, self.middle, end
        self._sums = np.array([zero_counts(lattices, model=point.model)] * 2)
        self._is_summed = is_summed(point.model)
        self._last_d_parallel = np.zeros(lattices, np.int64)

    def add(self, block: SampleBlock) -> None:
        self._last_d_parallel[block.members] = block.counts.d_parallel[:, -1]
        for sums, (begin, end) in zip(self._sums, pairwise(self._edges), strict=True):
            if (first := max(begin, block.first)) < (last := min(end, block.last)):
                within = (x[:, first - block.first : last - block.first] for x in block.counts)
                # What describes a state counts for the steps since the sample before.
                gaps = np.diff(self._schedule.times(first - 1, last))
                sums[:, block.members] += [
                    each.sum(axis=1) if adds_up else each @ gaps
                    for each, adds_up in zip(within, self._is_summed, strict=True)
                ]

    def weights(self, first: int, last: int) -> Ints:
        """Return the steps that each sample from `first` stands for, or 0 in the first half."""
        samples = np.arange(first, last)
        gaps = self._schedule.time_of(samples) - self._schedule.time_of((samples - 1).clip(0))
        return np.where(samples >= self._edges[0], gaps, 0)

    def add_summary(self, members: Ints, first: int, summary: Summary) -> None:
        """Add samples that the backend has summed, from `first` on. They must not span `middle`."""
        self._last_d_parallel[members] = summary.kept.d_parallel[:, -1]
        if summary.weighted.any():
            self._sums[int(first >= self._edges[1])][:, members] += summary.weighted

    def means(self, endings: Endings, cars: Ints, last_d_perp: Ints) -> dict[str, Floats]:
        """Return each run's late values, and their changes from the third to the last quarter."""
        model, (begin, middle, end) = self._point.model, self._times
        whole = self._means(self._sums.sum(axis=0), cars, begin, end)
        early = self._means(self._sums[0], cars, begin, middle)
        late = self._means(self._sums[1], cars, middle, end)
        density = 0 if model.is_open else self._point.density
        settled = {
            "velocity": endings.final_velocity,
            "D_parallel": observables.normalise_parallel(self._last_d_parallel, model, density),
            "D_perp": observables.normalise_perp(last_d_perp, model, density),
        }
        if model.rule:  # The distances of its settled states may oscillate.
            for name in "D_parallel", "D_perp":
                is_all_settled = (endings.settled_at <= begin) & (begin < end)
                settled[name] = np.where(is_all_settled, whole[name], settled[name])
        found, is_unsettled = {}, endings.settled_at == NEVER
        for name, mean in whole.items():
            found[f"late_{name}"] = np.where(is_unsettled, mean, settled.get(name, 0))
            found[f"late_{name}_drift"] = np.where(is_unsettled, late[name] - early[name], 0)
        return found

    def _means(self, totals: Ints, cars: Ints, begin: int, end: int) -> dict[str, Floats]:
        model, sums, steps = self._point.model, as_counts(totals), end - begin or np.nan
        means: dict[str, Floats] = {}
        if isinstance(sums, OpenCounts):
            means["outflow"] = observables.outflow(sums.exits, model, steps)
            means["density"] = sums.cars / steps / model.cells
        density = means.get("density", self._point.density)
        is_known = 1 if begin < end else np.nan
        means["velocity"] = is_known * velocity_of(model, sums, cars, begin, end)
        d_parallel = sums.d_parallel / steps
        means["D_parallel"] = observables.normalise_parallel(d_parallel, model, density)
        means["D_perp"] = observables.normalise_perp(sums.d_perp / steps, model, density)
        return means
