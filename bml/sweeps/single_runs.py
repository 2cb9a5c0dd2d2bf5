"""Finds one run of a sweep, in order to simulate it again."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from bml._util import checks
from bml._util.errors import InputValueError
from bml.backend.contract import Start
from bml.model.lattice import require_room_for
from bml.model.model import size_text
from bml.model.parameters import PARAMETERS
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
    return replace(start, source=start.lattices())


def only_match(points: Iterable[Point], size: object, given: Mapping[str, Any]) -> Point:
    """The one point that has the values given. What does not vary may be left out."""
    points, shape = list(points), None if size is None else checks.lattice_shape(size)
    matches = [
        point
        for point in points
        if shape in (None, point.model.shape)
        and all(checks.is_same_value(point.values[name], x) for name, x in given.items())
    ]
    if len(matches) == 1:
        return matches[0]
    # As with a random start, noise that is not mentioned is absent.
    if len(plainest := [p for p in matches if p.coordinates().keys() <= {"density", *given}]) == 1:
        return plainest[0]
    choices = [
        " ".join(
            [
                f"--size {size_text(point.model)}",
                *(f"{PARAMETERS[k].flag} {x:.12g}" for k, x in point.coordinates().items()),
            ]
        )
        for point in (matches or points)
    ]
    more = f"\n  and {len(choices) - _MOST_LISTED} more" if choices[_MOST_LISTED:] else ""
    raise InputValueError(
        f"{'several points of the sweep match' if matches else 'no point of the sweep matches'}; "
        "choose one of:" + "".join(f"\n  {choice}" for choice in choices[:_MOST_LISTED]) + more
    )
