"""What a sweep is asked to compute."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from bml._util import checks
from bml._util.arrays import Ints
from bml._util.checks import Every
from bml._util.errors import InputTypeError, InputValueError
from bml.backend.contract import Start
from bml.model import Model
from bml.model.random_start import Recipe, draws_alike
from bml.runs.schedule import Schedule

# These two keep the exact sums within 128 bits, and the moves between two samples within 63.
MAX_INSTANCES = 2**32
MAX_EVERY = 2**32

_MAX_POINTS = 100_000
_MARKS_PER_OCTAVE = 8

Instances = range | tuple[int, ...]
"""The numbers of some instances, ascending."""


@dataclass(frozen=True, order=True)
class Point:
    """One ensemble. These values and an instance's number fix that instance's whole run."""

    model: Model
    density: float
    seed: int
    steps: int
    every: Every

    @property
    def name(self) -> str:
        return point_name(self.model, self.density)

    @property
    def schedule(self) -> Schedule:
        return Schedule(0, self.steps, self.every)

    @property
    def samples(self) -> int:
        return self.schedule.samples

    @property
    def marks(self) -> Ints:
        """The samples at which each instance's own d_perp is kept: eight to an octave."""
        schedule, marks, mark = self.schedule, [], 0
        [last] = schedule.times(self.samples - 1, self.samples) // schedule.first_gap
        while mark < last:
            marks.append(mark)
            mark += 1 << max(0, (mark // _MARKS_PER_OCTAVE).bit_length() - 1)
        return schedule.next_sample(schedule.first_gap * np.array([*marks, last], np.int64))

    @property
    def cell_updates(self) -> int:
        """The work of one instance that never settles."""
        return self.model.cells * max(1, self.steps)

    def start(self, instances: Instances) -> Start:
        return Start(self.model, 0, Recipe(self.density), np.array(instances), self.seed)

    def lasting(self, cycles: float) -> "Point":
        return replace(self, steps=self.model.steps_in(cycles))

    def rounded(self) -> "Point":
        """Make 0.4 of the 0.39999999999999997 in an `arange`, if that changes no random start."""
        density = round(self.density, 9)
        is_noise = abs(density - self.density) <= 1e-14
        if is_noise and draws_alike(self.model, Recipe(density), Recipe(self.density)):
            return replace(self, density=density)
        return self


Missing = dict[Point, list[Instances]]


@dataclass(frozen=True)
class Settings:
    """What all points of a sweep share."""

    cycles: float
    seed: int
    every: Every

    @classmethod
    def checked(cls, cycles: object, seed: object, every: object) -> "Settings":
        Model.square(1).steps_in(cycles)
        return cls(
            checks.real_number("cycles", cycles),
            checks.seed(seed),
            checks.sampling(every, maximum=MAX_EVERY),
        )

    def point(self, size: object, density: object) -> Point:
        model = Model.square(size)
        steps = model.steps_in(self.cycles)
        return Point(model, abs(checks.fraction("density", density)), self.seed, steps, self.every)


@dataclass(frozen=True)
class Request:
    """How many instances are wanted at each point, smallest lattices first."""

    settings: Settings
    instances: dict[Point, int]

    @classmethod
    def grid(
        cls, settings: Settings, sizes: object, densities: object, instances: object
    ) -> "Request":
        """Ask for the same number of instances at every pair of a size and a density."""
        count = checks.whole_number("instances", instances, minimum=1, maximum=MAX_INSTANCES)
        sizes, densities = _values("sizes", sizes), _values("densities", densities)
        if len(sizes) * len(densities) > _MAX_POINTS:
            raise InputValueError(
                f"a sweep takes at most {_MAX_POINTS:,} points; give fewer sizes or densities"
            )
        points = [settings.point(size, p).rounded() for size in sizes for p in densities]
        distinct = {point.name: point for point in points}.values()
        return cls(settings, dict.fromkeys(sorted(distinct), count))

    def spelled_as(self, earlier: "Request") -> "Request":
        """Adopt the points of `earlier` whose densities differ from ours by rounding alone."""
        known = {point.name: point for point in earlier.instances}
        return Request(self.settings, {known.get(p.name, p): n for p, n in self.instances.items()})

    def updated(self, later: "Request") -> "Request":
        """All that either asks for."""
        asked = later.spelled_as(self).instances
        more = {point: max(count, self.instances.get(point, 0)) for point, count in asked.items()}
        return Request(self.settings, dict(sorted((self.instances | more).items())))

    def lasting(self, cycles: float) -> "Request":
        instances = {point.lasting(cycles): count for point, count in self.instances.items()}
        return Request(replace(self.settings, cycles=cycles), instances)


def point_name(model: Model, density: float) -> str:
    """Twelve digits make 0.15 and 3 * 0.05 the same point."""
    return f"L{model.size}_p{density:.12g}"


def _values(name: str, given: object) -> list[object]:
    if isinstance(given, str | bytes):
        raise InputTypeError(f"{name} must be a number or a list of numbers, not {given!r}")
    given = checks.plain(given)
    values = list(islice(given, _MAX_POINTS + 1)) if isinstance(given, Iterable) else [given]
    if not values:
        raise InputValueError(f"{name} must not be empty")
    return values
