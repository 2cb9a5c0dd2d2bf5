"""How long the rest of a sweep would take one device, judging by the tasks that it has finished."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping

from bml.backend.auto.job import Job
from bml.model.model import kind_of
from bml.sweeps.parameters import Point

_FEWEST_SECONDS = 0.05
"""Less work than this says little about a speed."""
_UNMEASURED = 1 / 3
"""A fast core needs only this share of the guessed time, and a short sweep must not look long."""


class Forecast:
    """Times are those of one lane. Points of the same shape and kind are taken to share a speed."""

    def __init__(self, jobs: Mapping[Point, Job], lanes: int) -> None:
        self._lanes = lanes
        self._guesses: dict[Point, float] = {}
        """The seconds for one instance, before anything has been measured."""
        self._left = defaultdict[Hashable, float](float)
        for point, job in jobs.items():
            self._left[_group(point)] += (guess := job.likely_updates / job.guessed_rate)
            self._guesses[point] = guess / job.instances
        self._tasks = Counter[Hashable]()
        self._totals: dict[Hashable, tuple[float, float]] = {}
        self.seconds_left = sum(self._left.values()) * _UNMEASURED

    def seconds_per_instance(self, point: Point) -> float | None:
        """None until that has been measured."""
        return self._guesses[point] * ratio if (ratio := self._ratio(_group(point))) else None

    def learn(self, point: Point, instances: int, seconds: float) -> None:
        group, guess = _group(point), self._guesses[point] * instances
        self.seconds_left -= self._left[group] * (self._ratio(group) or _UNMEASURED)
        self._left[group] -= guess
        self._tasks[group] += 1
        if self._tasks[group] > self._lanes:  # The first round may have waited for the compiler.
            taken, guessed = self._totals.get(group, (0, 0))
            self._totals[group] = taken + seconds, guessed + guess
        self.seconds_left += self._left[group] * (self._ratio(group) or _UNMEASURED)

    def _ratio(self, group: Hashable) -> float | None:
        taken, guessed = self._totals.get(group, (0, 0))
        return taken / guessed if taken >= _FEWEST_SECONDS and guessed else None


def _group(point: Point) -> Hashable:
    return point.model.shape, kind_of(point.model)
