"""The description of a sweep: its points, its shared settings and the instances wanted."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import lru_cache, partial
from itertools import islice, product
from typing import Any

import numpy as np

from bml._util import checks
from bml._util.arrays import Ints
from bml._util.checks import PER_CELL, Every, NoiseName
from bml._util.errors import InputTypeError, InputValueError
from bml.backend.contract import Start
from bml.model import Model
from bml.model.model import chances, checked_model, size_text
from bml.model.parameters import (
    AXES,
    MAX_POINTS,
    PARAMETERS,
    RECIPE,
    among,
    check_fields,
    require_few_points,
)
from bml.model.random_start import Recipe, draws_alike
from bml.model.rounding import chance_used, check_rounding
from bml.model.traced_rule import TracedRule, checked_rule
from bml.runs.schedule import Schedule
from bml.sweeps.observers import NO_OBSERVERS, Observers
from bml.sweeps.stored_rules import edited_rule_error, published_rule, start_digest, start_probe

# These two keep the exact sums within 128 bits, and the moves between two samples within 63.
MAX_INSTANCES = 2**32
MAX_EVERY = 2**32

_EVEN_SHARE = PARAMETERS["h_share"].default
_MARKS_PER_OCTAVE = 8

Instances = range | tuple[int, ...]
"""The numbers of some instances (runs) of a point, in ascending order."""


@dataclass(frozen=True, order=True)
class Point:
    """One combination of a sweep's parameters. With an instance number, it determines a run."""

    model: Model
    recipe: Recipe
    seed: int
    steps: int
    every: Every
    stalls: int = 0
    relax: float = 0.0
    observers: Observers = NO_OBSERVERS
    start_digest: str = ""
    """A hash of the starts that the rule's `start` method makes, or "" if there is none."""
    start_probe: str = field(default="", compare=False)
    """A hash of what that method does to fixed lattices, or "" if that is not known."""

    @property
    def density(self) -> float:
        return self.recipe.density

    @property
    def values(self) -> dict[str, Any]:
        """The point's parameters by name."""
        return among(PARAMETERS, vars(self) | vars(self.model) | vars(self.recipe))

    @property
    def name(self) -> str:
        return self.name_among(_EVEN_SHARE)

    def coordinates(self, usual_share: float = _EVEN_SHARE) -> dict[str, float]:
        """Return the swept parameters that differ from their defaults.

        The default of `h_share` is taken to be `usual_share`.
        """
        usual = {name: PARAMETERS[name].default for name in AXES} | {"h_share": usual_share}
        return {name: x for name, x in among(AXES, self.values).items() if x != usual[name]}

    def name_among(self, usual_share: float) -> str:
        """Return a name such as "L64_p0.2", which omits `h_share` if it equals `usual_share`."""
        coordinates = self.coordinates(usual_share).items()
        parts = (f"_{PARAMETERS[k].symbol or k}{x:.12g}" for k, x in coordinates)
        rule = f"_{self.model.rule.file_name}" if self.model.rule else ""
        return f"L{size_text(self.model)}{''.join(parts)}{rule}"

    @property
    def models(self) -> list[Model]:
        """The point's model, followed by the noiseless model of the warm-up if `relax` is set."""
        return [self.model, *[Model(self.model.shape)] * bool(self.relax)]

    @property
    def relax_steps(self) -> int:
        """The steps of the noiseless warm-up, rounded up to even so that the H cars move next."""
        return (steps := self.model.steps_in(self.relax)) + steps % 2

    @property
    def schedule(self) -> Schedule:
        return Schedule(0, self.steps, self.every)

    @property
    def samples(self) -> int:
        return self.schedule.samples

    @property
    def marks(self) -> Ints:
        """The indices of the samples at which each run's d_perp is kept: 8 per doubling of time."""
        return _marks(self.schedule)

    @property
    def cell_updates(self) -> int:
        """The number of cell updates that one run takes if it never settles."""
        return self.model.cells * max(1, self.steps)

    def start(self, instances: Instances) -> Start:
        return Start(self.model, 0, self.recipe, np.array(instances), self.seed)

    def under(self, settings: "Settings") -> "Point":
        """Return this point with the run length and the `observe` functions of `settings`."""
        steps = self.model.steps_in(settings.cycles)
        return replace(self, steps=steps, observers=settings.observers)

    def with_rule(self, rule: TracedRule | None) -> "Point":
        """Return this point with `rule` as its rule, and with the hashes of its start made anew."""
        model = replace(self.model, rule=rule)
        digest = start_digest(model, self.recipe, self.seed)
        return replace(self, model=model, start_digest=digest, start_probe=start_probe(rule))

    def starts_unlike(self, other: "Point") -> bool:
        """Whether the probes show that the rules of two points have different `start` methods."""
        return len({self.start_probe, other.start_probe} - {""}) > 1

    def runnable(self, given: TracedRule | None = None) -> "Point":
        """Return this point with executable code for its rule, which a folder does not store.

        The code comes from `given`, which must match the stored rule, or else from `bml.rules` if
        an identical rule is there.
        """
        stored = self.model.rule
        if given and given.code and given.code is not (stored and stored.code):
            point = self.with_rule(given)
            if point != self or point.starts_unlike(self):
                raise edited_rule_error(given)
            return point
        if stored and not stored.code and (rule := published_rule(stored)):
            return point if (point := self.with_rule(rule)) == self else self
        return self

    def rounded(self) -> "Point":
        """Round values such as 0.39999999999999997 to 0.4, where that changes no random draw."""
        tidy = {name: _rounded(x) for name, x in chances(self.model).items()}
        used = partial(chance_used, self.model)
        alike: dict[str, Any] = {
            k: x for k, x in tidy.items() if used(k, x) == used(k, self.values[k])
        }
        model = replace(self.model, **alike)
        recipe = replace(self.recipe, density=_rounded(self.density))
        is_alike = draws_alike(model, recipe, self.recipe)
        return replace(self, model=model, recipe=recipe if is_alike else self.recipe)


Missing = dict[Point, list[Instances]]


@dataclass(frozen=True)
class Settings:
    """The settings that all points of a sweep share. A point may override `h_share`."""

    cycles: float
    seed: int
    every: Every
    h_share: float = 0.5
    exact: bool = False
    stalls: int = 0
    noise: NoiseName = PER_CELL
    relax: float = 0.0
    observers: Observers = NO_OBSERVERS

    def __post_init__(self) -> None:
        check_fields(self)
        if isinstance(self.every, int):
            checks.whole_number("every", self.every, maximum=MAX_EVERY)

    def stated(self) -> dict[str, object]:
        """Return the required settings, and the optional ones that differ from their defaults."""
        values = ((each.name, getattr(self, each.name), each.default) for each in fields(self))
        stated = {name: value for name, value, default in values if value != default}
        return {k: x for k, x in stated.items() if k in PARAMETERS} | self.observers.stored()

    def point(self, size: object, **coordinates: Any) -> Point:
        values = vars(self) | coordinates
        model, recipe = checked_model(size, values), Recipe(**among(RECIPE, values))
        return Point(model, recipe, self.seed, 0, self.every, self.stalls, self.relax).under(self)


@dataclass(frozen=True)
class Request:
    """The work asked of a sweep: its settings, and the number of instances at each point."""

    settings: Settings
    instances: dict[Point, int]

    @classmethod
    def grid(
        cls, settings: Settings, instances: object, sizes: object, axes: Mapping[str, object]
    ) -> "Request":
        """Request `instances` runs at every combination of `sizes` and the values in `axes`."""
        count = checks.whole_number("instances", instances, minimum=1, maximum=MAX_INSTANCES)
        lists = {"size": _values("sizes", sizes)} | {name: _axis(name, axes[name]) for name in axes}
        require_few_points(math.prod(map(len, lists.values())))
        if "rule" in lists:
            lists["rule"] = [None if rule is None else checked_rule(rule) for rule in lists["rule"]]
        points = [
            settings.point(size, **dict(zip(axes, others, strict=True))).rounded()
            for size, *others in product(*lists.values())
        ]
        for model in {point.model for point in points}:
            _check_combination(settings, model)
        points = [p.with_rule(p.model.rule) if p.model.rule else p for p in points]
        if len(shares := {point.recipe.h_share for point in points}) == 1:
            settings = replace(settings, h_share=shares.pop())  # As version 0.2.0 stored it.
        distinct = {point.name: point for point in points}
        for point in points:
            _require_same_rule(point, distinct[point.name])
        return cls(settings, dict.fromkeys(sorted(distinct.values()), count))

    @property
    def everything(self) -> Missing:
        """All requested instances of each point, in the form of work that is still to do."""
        return {point: [range(count)] for point, count in self.instances.items()}

    def with_code_of(self, other: "Request") -> "Request":
        """Return this request with the executable rules and observer functions of `other`."""
        theirs = {p.model.rule.file_name: p for p in other.instances if p.model.rule}
        settings, instances = self.settings, {}
        if other.settings.observers == settings.observers and other.settings.observers.functions:
            settings = replace(settings, observers=other.settings.observers)
        for point, count in self.instances.items():
            given = theirs.get(own.file_name, point) if (own := point.model.rule) else point
            if given.model.rule != own or given.starts_unlike(point):
                raise edited_rule_error(own)
            _require_same_velocities(own, given.model.rule)
            instances[point.runnable(given.model.rule).under(settings)] = count
        return Request(settings, instances)

    def spelled_as(self, earlier: "Request") -> "Request":
        """Return this request, using the point of `earlier` wherever two agree to 12 digits."""
        known = {point.name: point for point in earlier.with_code_of(self).instances}
        for point in self.instances:
            _require_same_rule(point, known.get(point.name, point))
        return Request(self.settings, {known.get(p.name, p): n for p, n in self.instances.items()})

    def updated(self, later: "Request") -> "Request":
        """Merge two requests, taking the larger number of instances at each point."""
        own, asked = self.with_code_of(later), later.spelled_as(self).instances
        more = {point: max(count, own.instances.get(point, 0)) for point, count in asked.items()}
        return Request(own.settings, dict(sorted((own.instances | more).items())))

    def under(self, other: Settings) -> "Request":
        """Return this request with the run length and the `observe` functions of `other`."""
        settings = replace(self.settings, cycles=other.cycles, observers=other.observers)
        return Request(settings, {p.under(settings): n for p, n in self.instances.items()})


def _require_same_rule(one: Point, other: Point) -> None:
    is_alike = one.recipe == other.recipe  # Otherwise rounding alone may change the hash.
    has_other_starts = is_alike and one.start_digest != other.start_digest
    if one.model.rule != other.model.rule or one.starts_unlike(other) or has_other_starts:
        raise edited_rule_error(one.model.rule)


def _require_same_velocities(stored: TracedRule | None, given: TracedRule | None) -> None:
    """Raise an error if the velocities or the free flow of stored runs would change meaning."""
    if not stored or not given:
        return
    if stored.keeps_cars != given.keeps_cars and (given.keeps_cars or not given.code):
        raise InputValueError(
            f"some runs of {stored} were made with keeps_cars = False, and have no velocity; "
            "set it for all, or choose another folder"
        )
    is_stated = given.code or given.free_velocity  # A folder of 0.4.0 states none.
    if stored.free_velocity and is_stated and stored.free_velocity != given.free_velocity:
        raise InputValueError(
            f"some runs of {stored} were judged by free_velocity = {stored.free_velocity:g}; "
            "keep that, or choose another folder"
        )


def _check_combination(settings: Settings, model: Model) -> None:
    check_rounding(model)
    model.steps_in(settings.relax, "relax")
    if model.rule and (settings.stalls or settings.relax):
        raise InputValueError(
            f"a rule cannot be combined with {'stalls' if settings.stalls else 'relax'}, since "
            "only the paper's rule is known to reach lasting free flow"
        )
    if settings.stalls and not model.is_deterministic:
        raise InputValueError(
            "stalls need lasting free flow, which noise and open edges rule out; "
            "sweep the torus without skip, turn and inflow, or leave out the stalls"
        )
    if settings.relax and model.is_open:
        raise InputValueError("relax needs a torus; leave it out, or the inflow")
    if model.rule and (shared := model.rule.columns.keys() & settings.observers.names):
        raise InputValueError(
            f"'{min(shared)}' is a field of {model.rule}; observe under another name"
        )


def _axis(name: str, given: object) -> list[object]:
    if name != "rule":
        return _values(PARAMETERS[name].axis, given)
    return _values("rules", [given] if isinstance(given, str) else given)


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
    values = list(islice(given, MAX_POINTS + 1)) if isinstance(given, Iterable) else [given]
    if not values:
        raise InputValueError(f"{name} must not be empty")
    return values
