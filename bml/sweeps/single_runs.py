"""Selects a point of a sweep, and rebuilds the start of a run so that it can be repeated."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bml._util import checks
from bml._util.errors import InputTypeError, InputValueError
from bml.backend.contract import Backend, Start
from bml.model.lattice import require_room_for
from bml.model.model import size_text
from bml.model.parameters import AXES, PARAMETERS, among
from bml.model.traced_rule import has_value
from bml.runs.evolution import Evolution
from bml.runs.schedule import Schedule
from bml.runs.settling import FREE_FLOW
from bml.runs.simulation import simulate
from bml.sweeps.parameters import Point

_MOST_LISTED = 12


def start_of(point: Point, instance: object, instances: int) -> Start:
    number = checks.whole_number("instance", instance)
    if number >= instances:
        raise InputValueError(
            f"the point {point.name} has the instances 0 to {instances - 1}, but not {number}"
        )
    require_room_for(point.model)
    start = point.start((number,))
    lattices = start.lattices()
    if point.relax:
        lattices = simulate(lattices[0], point.relax_steps, every=None).lattice[np.newaxis]
    return replace(start, source=lattices)


def relaxed(
    backend: Backend, point: Point, start: Start, threads: int, on_progress: Callable[[], object]
) -> tuple[Start, NDArray[np.int8]]:
    """Run the noiseless warm-up of a batch, as `relax` asks.

    Return the final lattices as a new start, and for each lattice 1 if it is in free flow, else 0.
    """
    quiet, schedule = replace(start, model=point.models[-1]), Schedule(0, point.relax_steps, None)
    evolution = Evolution(backend, quiet, schedule, threads, keep_lattices=True)
    outcomes = evolution.run(on_progress=lambda *progress: on_progress()).outcome
    lattices = np.stack([evolution.final_lattices.pop(k) for k in range(len(outcomes))])
    return replace(start, source=lattices), (outcomes == FREE_FLOW).astype(np.int8)


def with_matching_rule(points: Collection[Point], given: Mapping[str, Any]) -> list[Point]:
    """Return the points whose rule matches the rule name and the field values in `given`."""
    rules = {point.model.rule for point in points}
    fields = sorted({column for rule in rules if rule for column in rule.columns})
    if unknown := given.keys() - {*AXES, "rule", *fields}:
        known = ", ".join([*AXES, "rule", *fields])
        raise InputTypeError(f"a point has no '{min(unknown)}'; it has {known}")
    asked = {name: value for name, value in given.items() if name not in AXES}
    rules = {rule for rule in rules if all(has_value(rule, k, x) for k, x in asked.items())}
    return [point for point in points if point.model.rule in rules]


def only_match(points: Iterable[Point], size: object, given: Mapping[str, Any]) -> Point:
    """Return the one point that matches `size` and `given`, or raise an error listing choices."""
    points, shape = list(points), None if size is None else checks.lattice_shape(size)
    matches = [
        point
        for point in with_matching_rule(points, given)
        if shape in (None, point.model.shape)
        and all(
            checks.is_same_value(point.values[name], x) for name, x in among(AXES, given).items()
        )
    ]
    if len(matches) == 1:
        return matches[0]
    # As with a random start, noise that is not mentioned is absent.
    plainest = [p for p in matches if p.coordinates().keys() <= {"density", *given}]
    for candidates in plainest, [point for point in plainest if not point.model.rule]:
        if len(candidates) == 1:
            [point] = candidates
            shares = [p for p in matches if (p.model, p.density) == (point.model, point.density)]
            if len(shares) == 1:
                return point
    # No point has the share -1, so each choice names its own if the sweep has several.
    usual_share = -1.0 if len({p.recipe.h_share for p in points}) > 1 else points[0].recipe.h_share
    choices = [
        " ".join(
            [
                f"--size {size_text(point.model)}",
                *(
                    f"{PARAMETERS[k].flag} {x:.12g}"
                    for k, x in point.coordinates(usual_share).items()
                ),
                *_rule_flags(point),
            ]
        )
        for point in (matches or points)
    ]
    more = f"\n  and {len(choices) - _MOST_LISTED} more" if choices[_MOST_LISTED:] else ""
    raise InputValueError(
        f"{'several points of the sweep match' if matches else 'no point of the sweep matches'}; "
        "choose one of:" + "".join(f"\n  {choice}" for choice in choices[:_MOST_LISTED]) + more
    )


def _rule_flags(point: Point) -> list[str]:
    rule = point.model.rule
    if not rule:
        return []
    return [f"--rule {rule.name}", *(f"--set {k}={x}" for k, x in rule.columns.items())]
