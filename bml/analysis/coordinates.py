"""What tells the points of a sweep apart: the size, and each axis in the table of parameters."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from bml._util import checks
from bml._util.errors import InputTypeError, InputValueError
from bml.model.model import Model, model_of, size_text
from bml.model.parameters import AXES, PARAMETERS

Coordinates = dict[str, Any]
"""The size is held as rows and columns, and the inflow of a torus as None."""

COORDINATES = ["size", *AXES]
_PLURALS = {"sizes": "size"} | {PARAMETERS[name].axis: name for name in AXES}


def coordinates_of(labels: Mapping[Any, Any]) -> Coordinates:
    """From a point's attributes, or from a row of a table."""
    point: Coordinates = {"size": model_of(labels).shape}
    for name in AXES:
        value = labels.get(name)
        point[name] = PARAMETERS[name].default if pd.isna(value) else float(labels[name])
    return point


def in_order(value: Any) -> tuple[bool, Any]:
    """A key for sorting, which puts the torus before any inflow."""
    return value is not None, value


def distinct(points: Iterable[Coordinates], name: str) -> list[Any]:
    return sorted({point[name] for point in points}, key=in_order)


def varying(points: Sequence[Coordinates]) -> list[str]:
    return [name for name in COORDINATES if len(distinct(points, name)) > 1]


def in_use(points: Sequence[Coordinates]) -> list[str]:
    """The size, and each axis on which some point differs from the default."""
    return ["size", *(k for k in AXES if distinct(points, k) != [PARAMETERS[k].default])]


def value_text(name: str, value: Any, digits: int = 6) -> str:
    if name == "size":
        return size_text(Model(value))
    if value is None:
        return "torus" if name == "inflow" else f"no {name}"
    return f"{value:.{digits}g}"


def describe_point(point: Coordinates, names: Iterable[str]) -> str:
    """As in "L = 64, p = 0.2, skip = 0.01"."""
    parts = []
    for name in names:
        text = value_text(name, point[name])
        if name == "size":
            parts.append(f"L = {text}" if Model(point[name]).is_square else text)
        elif point[name] is None:
            parts.append(text)
        else:
            parts.append(f"{PARAMETERS[name].symbol or name} = {text}")
    return ", ".join(parts)


def select_rows(table: pd.DataFrame, selection: Mapping[str, object]) -> pd.DataFrame:
    """Keep the rows that have one of the values listed for each coordinate.

    A coordinate may be named as in `Sweep.point` (density) or as in `sweep` (densities).
    """
    points = [coordinates_of(row) for row in table.to_dict("records")]
    kept = [True] * len(points)
    for key, given in selection.items():
        if (name := _PLURALS.get(key, key)) not in COORDINATES:
            raise InputTypeError(f"cannot select by '{key}'; use {', '.join(COORDINATES)}")
        known = distinct(points, name)
        wanted = {_known_value(name, value, known) for value in _as_list(key, given)}
        kept = [is_kept and p[name] in wanted for is_kept, p in zip(kept, points, strict=True)]
    if not any(kept):
        raise InputValueError("no point of the sweep has all of the selected values together")
    return table.loc[kept]


def _as_list(key: str, given: object) -> list[object]:
    given = checks.plain(given)
    is_shape = key == "size" and isinstance(given, tuple) and len(given) == 2
    if is_shape or isinstance(given, str) or not isinstance(given, Iterable):
        return [given]
    if not (values := list(given)):
        raise InputValueError(f"{key} must not be empty")
    return values


def _known_value(name: str, given: object, known: list[Any]) -> Any:
    value = checks.lattice_shape(given) if name == "size" else PARAMETERS[name].check(name, given)
    if value in known:
        return value
    if near := [other for other in known if checks.is_same_value(other, value)]:
        return near[0]
    listed = ", ".join(value_text(name, other, digits=12) for other in known)
    raise InputValueError(
        f"the sweep has no point with {name} {value_text(name, value, digits=12)}; it has {listed}"
    )
