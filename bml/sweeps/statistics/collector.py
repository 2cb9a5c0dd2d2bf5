"""Accumulates the samples of a running batch into ensemble sums and a record for each run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Ints
from bml.backend.counts import AnyCounts, OpenCounts
from bml.backend.summary import Summary, SummaryRequest
from bml.model.lattice import steps_by_species
from bml.model.rule import ALL_DECIDED, JAMS_DECIDED
from bml.runs.evolution import Endings
from bml.runs.schedule import SampleBlock
from bml.sweeps.parameters import Instances, Point
from bml.sweeps.statistics import sums
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.statistics.late_values import LateValues
from bml.sweeps.statistics.observed import with_fields
from bml.sweeps.statistics.sums import Sums
from bml.sweeps.statistics.variables import row_type


class Collector:
    def __init__(self, point: Point, instances: Instances, cars: Ints) -> None:
        self._schedule, self._marks, self._cars = point.schedule, point.marks, cars
        # Pages that are never touched cost nothing.
        self._sums = sums.zeros(point.samples, sums.moments(point.model))
        self._samples_seen = 0
        self._late = LateValues(point, len(instances))
        self.stop, self._rule = self._late.middle, point.model.rule
        self._rows = np.zeros(len(instances), row_type(point))
        self._rows["instance"] = instances
        self._rows["h_cars"], self._rows["v_cars"] = cars
        if self._rule:
            self._rows["decided"] = ALL_DECIDED if self._rule.free_velocity else JAMS_DECIDED

    def add(self, block: SampleBlock) -> None:
        self._add_to(self._sums[block.first :], block)
        self._late.add(block)
        self._samples_seen = max(self._samples_seen, block.last)
        within = self._marks_within(block.first, block.last)
        marked = block.counts.d_perp[:, self._marks[within] - block.first]
        self._rows["d_perp"][block.members, within] = marked

    def request(self, members: Ints, first: int, last: int, now: int) -> SummaryRequest:
        moments = self._sums.shape[1]

        def sums_on_host(counts: AnyCounts) -> Sums:
            totals = sums.zeros(last - first, moments)
            self._add_to(totals, SampleBlock(members, first, counts))
            return totals

        kept = np.union1d(self._marks[self._marks_within(first, last)], [last - 1])
        steps = self._schedule.times(first, last) - now
        species_steps, weights = self._species_steps(first, last), self._late.weights(first, last)
        return SummaryRequest(
            steps, steps[kept - first], species_steps, weights, moments, sums_on_host
        )

    def add_summary(self, members: Ints, first: int, last: int, summary: Summary) -> None:
        sums.add_into(self._sums[first:last], summary.sums)
        self._late.add_summary(members, first, summary)
        self._samples_seen = max(self._samples_seen, last)
        within = self._marks_within(first, last)
        self._rows["d_perp"][members, within] = summary.kept.d_perp[:, : within.stop - within.start]

    def finish(
        self, endings: Endings, fields: dict[str, NDArray[Any]] | None = None
    ) -> EnsembleSums:
        """Return the batch's results, with the arrays in `fields` added to the runs' records."""
        totals = self._sums[: self._samples_seen + 2]
        for tail in endings.tails:
            if not tail.is_free_flow and (block := tail.repeating_samples(self._schedule)):
                self._add_repeating(totals, block)
        for name in "outcome", "settled_at", "final_velocity", "period", "period_velocity":
            self._rows[name] = getattr(endings, name)
        for name, means in self._late.means(
            endings, self._cars, self._rows["d_perp"][:, -1]
        ).items():
            self._rows[name] = means
        return EnsembleSums(totals, (with_fields(self._rows, fields or {}),))

    def _add_repeating(self, totals: Sums, block: SampleBlock) -> None:
        self._add_to(pair := sums.zeros(block.last - block.first, totals.shape[1]), block)
        sums.add_into(totals[block.first :], pair)
        later = slice(self._marks.searchsorted(block.first), None)
        marked = block.counts.d_perp[:, (self._marks[later] - block.first) % 2]
        self._rows["d_perp"][block.members, later] = marked

    def _add_to(self, totals: Sums, block: SampleBlock) -> None:
        if isinstance(block.counts, OpenCounts):
            sums.add_open_samples(totals, OpenCounts._make(map(np.ascontiguousarray, block.counts)))
            return
        # One memory layout means one compilation.
        species_steps: NDArray[Any] = self._species_steps(block.first, block.last)
        if self._rule:
            pace = self._rule.pace * self._rule.keeps_cars  # Without a velocity, no move is due.
            species_steps = pace * species_steps.sum(axis=0) * np.ones((2, 1))
        cars = self._cars[:, block.members]
        arrays: tuple[NDArray[Any], ...] = *block.counts, cars, species_steps
        sums.add_samples(totals, *map(np.ascontiguousarray, arrays))

    def _marks_within(self, first: int, last: int) -> slice:
        return slice(*self._marks.searchsorted((first, last)))

    def _species_steps(self, first: int, last: int) -> Ints:
        return steps_by_species(self._schedule.time_of(np.arange(first - 1, last).clip(0)))
