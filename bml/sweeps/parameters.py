"""What a sweep is asked to compute."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from functools import lru_cache
from itertools import islice, product
from typing import Any

import numpy as np

from bml._util import checks
from bml._util.arrays import Ints
from bml._util.checks import Every
from bml._util.errors import InputTypeError, InputValueError
from bml.backend.contract import Start
from bml.model import Model
from bml.model.model import chances, checked_model, size_text
from bml.model.noise import threshold, warn_if_rounded
from bml.model.parameters import AXES, PARAMETERS, RECIPE, among, check_fields
from bml.model.random_start import Recipe, draws_alike
from bml.runs.schedule import Schedule

# These two keep the exact sums within 128 bits, and the moves between two samples within 63.
MAX_INSTANCES = 2**32
MAX_EVERY = 2**32

_EVEN_SHARE = PARAMETERS["h_share"].default
_MAX_POINTS = 100_000
_MARKS_PER_OCTAVE = 8

Instances = range | tuple[int, ...]
"""The numbers of some instances, ascending."""


@dataclass(frozen=True, order=True)
class Point:
    """One ensemble. These values and an instance's number fix that instance's whole run."""

    model: Model
    recipe: Recipe
    seed: int
    steps: int
    every: Every
    stalls: int = 0

    @property
    def density(self) -> float:
        return self.recipe.density

    @property
    def values(self) -> dict[str, Any]:
        """Its parameters by name."""
        return among(PARAMETERS, vars(self) | vars(self.model) | vars(self.recipe))

    @property
    def name(self) -> str:
        return self.name_among(_EVEN_SHARE)

    def coordinates(self, usual_share: float = _EVEN_SHARE) -> dict[str, float]:
        """With its size, what tells it from the other points of a sweep with that `h_share`."""
        usual = {name: PARAMETERS[name].default for name in AXES} | {"h_share": usual_share}
        return {name: x for name, x in among(AXES, self.values).items() if x != usual[name]}

    def name_among(self, usual_share: float) -> str:
        """Twelve digits make 0.15 and 3 * 0.05 the same point."""
        coordinates = self.coordinates(usual_share).items()
        parts = (f"_{PARAMETERS[k].symbol or k}{x:.12g}" for k, x in coordinates)
        return f"L{size_text(self.model)}{''.join(parts)}"

    @property
    def schedule(self) -> Schedule:
        return Schedule(0, self.steps, self.every)

    @property
    def samples(self) -> int:
        return self.schedule.samples

    @property
    def marks(self) -> Ints:
        """The samples at which each instance's own d_perp is kept: eight to an octave."""
        return _marks(self.schedule)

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
        tidy = {name: _rounded(x) for name, x in chances(self.model).items()}
        alike = {k: x for k, x in tidy.items() if threshold(x) == threshold(self.values[k])}
        model = checked_model(self.model.shape, self.values | alike)
        recipe = replace(self.recipe, density=_rounded(self.density))
        is_alike = draws_alike(model, recipe, self.recipe)
        return replace(self, model=model, recipe=recipe if is_alike else self.recipe)


Missing = dict[Point, list[Instances]]


@dataclass(frozen=True)
class Settings:
    """What all points of a sweep share. `h_share` is that of the points which state none."""

    cycles: float
    seed: int
    every: Every
    h_share: float = 0.5
    exact: bool = False
    stalls: int = 0

    def __post_init__(self) -> None:
        check_fields(self)
        if isinstance(self.every, int):
            checks.whole_number("every", self.every, maximum=MAX_EVERY)

    def stated(self) -> dict[str, object]:
        """Those that have no default, or differ from it."""
        values = ((field.name, getattr(self, field.name), field.default) for field in fields(self))
        return {name: value for name, value, default in values if value != default}

    def point(self, size: object, **coordinates: Any) -> Point:
        if unknown := coordinates.keys() - AXES:
            raise InputTypeError(f"a point has no '{min(unknown)}'; it has {', '.join(AXES)}")
        model, recipe = checked_model(size, coordinates), among(RECIPE, vars(self) | coordinates)
        steps = model.steps_in(self.cycles)
        return Point(model, Recipe(**recipe), self.seed, steps, self.every, self.stalls)


@dataclass(frozen=True)
class Request:
    """How many instances are wanted at each point, smallest lattices first."""

    settings: Settings
    instances: dict[Point, int]

    @classmethod
    def grid(
        cls, settings: Settings, instances: object, sizes: object, axes: Mapping[str, object]
    ) -> "Request":
        """Ask for as many instances at every combination of the sizes and the values in `axes`."""
        count = checks.whole_number("instances", instances, minimum=1, maximum=MAX_INSTANCES)
        values = [_values("sizes", sizes), *(_values(PARAMETERS[k].axis, axes[k]) for k in axes)]
        if math.prod(map(len, values)) > _MAX_POINTS:
            raise InputValueError(
                f"a sweep takes at most {_MAX_POINTS:,} points; give shorter lists"
            )
        points = [
            settings.point(size, **dict(zip(axes, others, strict=True))).rounded()
            for size, *others in product(*values)
        ]
        if settings.stalls and not all(point.model.is_deterministic for point in points):
            raise InputValueError(
                "stalls need lasting free flow, which noise and open edges rule out; "
                "sweep the torus without skip, turn and inflow, or leave out the stalls"
            )
        if len(shares := {point.recipe.h_share for point in points}) == 1:
            settings = replace(settings, h_share=shares.pop())  # As version 0.2.0 stored it.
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


@lru_cache(maxsize=256)
def _marks(schedule: Schedule) -> Ints:
    [last] = schedule.times(schedule.samples - 1, schedule.samples) // schedule.first_gap
    gaps, mark = [], 0
    while mark < last:
        gaps.append(mark)
        mark += 1 << max(0, (mark // _MARKS_PER_OCTAVE).bit_length() - 1)
    marks = schedule.next_sample(schedule.first_gap * np.array([*gaps, last], np.int64))
    marks.flags.writeable = False
    return marks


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
