"""What a sweep is asked to compute."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from itertools import islice, product

import numpy as np

from bml._util import checks
from bml._util.arrays import Ints
from bml._util.checks import Every
from bml._util.errors import InputTypeError, InputValueError
from bml.backend.contract import Start
from bml.model import Model
from bml.model.model import chances, checked_model, size_text
from bml.model.noise import threshold, warn_if_rounded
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
    h_share: float = 0.5
    exact: bool = False

    @property
    def name(self) -> str:
        """Twelve digits make 0.15 and 3 * 0.05 the same point."""
        numbers = {"p": self.density} | chances(self.model)
        return "_".join(
            [f"L{size_text(self.model)}", *(f"{k}{x:.12g}" for k, x in numbers.items())]
        )

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.density, self.h_share, self.exact)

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
        return Start(self.model, 0, self.recipe, np.array(instances), self.seed)

    def lasting(self, cycles: float) -> "Point":
        return replace(self, steps=self.model.steps_in(cycles))

    def rounded(self) -> "Point":
        """Make 0.4 of the 0.39999999999999997 in an `arange`, if that changes no random bit."""
        skip, turn = (
            _rounded(x) if threshold(_rounded(x)) == threshold(x) else x
            for x in (self.model.skip, self.model.turn)
        )
        point = replace(self, model=Model(self.model.shape, skip, turn))
        tidy = replace(point, density=_rounded(self.density))
        return tidy if draws_alike(self.model, tidy.recipe, self.recipe) else point


Missing = dict[Point, list[Instances]]


@dataclass(frozen=True)
class Settings:
    """What all points of a sweep share."""

    cycles: float
    seed: int
    every: Every
    h_share: float = 0.5
    exact: bool = False

    @classmethod
    def checked(
        cls,
        cycles: object,
        seed: object,
        every: object,
        h_share: object = 0.5,
        exact: object = False,
    ) -> "Settings":
        Model.square(1).steps_in(cycles)
        return cls(
            checks.real_number("cycles", cycles),
            checks.seed(seed),
            checks.sampling(every, maximum=MAX_EVERY),
            checks.fraction("h_share", h_share),
            checks.flag("exact", exact),
        )

    def stated(self) -> dict[str, object]:
        """Those that have no default, or differ from it."""
        values = ((field.name, getattr(self, field.name), field.default) for field in fields(self))
        return {name: value for name, value, default in values if value != default}

    def point(self, size: object, density: object, skip: object = 0.0, turn: object = 0.0) -> Point:
        model, density = checked_model(size, skip, turn), abs(checks.fraction("density", density))
        steps = model.steps_in(self.cycles)
        return Point(model, density, self.seed, steps, self.every, self.h_share, self.exact)


@dataclass(frozen=True)
class Request:
    """How many instances are wanted at each point, smallest lattices first."""

    settings: Settings
    instances: dict[Point, int]

    @classmethod
    def grid(
        cls,
        settings: Settings,
        instances: object,
        *,
        sizes: object,
        densities: object,
        skips: object,
        turns: object,
    ) -> "Request":
        """Ask for as many instances at every combination of sizes, densities, skips and turns."""
        count = checks.whole_number("instances", instances, minimum=1, maximum=MAX_INSTANCES)
        axes = {"sizes": sizes, "densities": densities, "skips": skips, "turns": turns}
        values = [_values(name, given) for name, given in axes.items()]
        if math.prod(map(len, values)) > _MAX_POINTS:
            raise InputValueError(
                f"a sweep takes at most {_MAX_POINTS:,} points; give shorter lists"
            )
        points = [settings.point(*combination).rounded() for combination in product(*values)]
        for noise in sorted({pair for point in points for pair in chances(point.model).items()}):
            warn_if_rounded(*noise)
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


def _rounded(number: float) -> float:
    short = round(number, 9)
    return short if abs(short - number) <= 1e-14 else number


def _values(name: str, given: object) -> list[object]:
    if isinstance(given, str | bytes):
        raise InputTypeError(f"{name} must be a number or a list of numbers, not {given!r}")
    given = checks.plain(given)
    values = list(islice(given, _MAX_POINTS + 1)) if isinstance(given, Iterable) else [given]
    if not values:
        raise InputValueError(f"{name} must not be empty")
    return values
