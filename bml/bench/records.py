"""Turns parsed JSON back into dataclasses, believing none of it."""

import math
from dataclasses import fields, is_dataclass
from types import UnionType
from typing import Any, Literal, TypeVar, cast, get_args, get_origin

T = TypeVar("T")


def from_json(kind: type[T], value: object) -> T:
    """Raise `ValueError` unless `value` fits `kind`. Numbers must be finite and not negative."""
    return cast(T, _convert(kind, value, "the top level"))


def _convert(kind: Any, value: object, where: str) -> object:
    origin, parts = get_origin(kind), get_args(kind)
    if origin is UnionType:  # Only ever `X | None`.
        return None if value is None else _convert(parts[0], value, where)
    if isinstance(kind, type) and is_dataclass(kind) and isinstance(value, dict):
        return kind(*(_convert(f.type, value.get(f.name), f"'{f.name}'") for f in fields(kind)))
    if origin is list and isinstance(value, list):
        return [_convert(parts[0], item, where) for item in value]
    if origin is dict and isinstance(value, dict):
        return {key: _convert(parts[1], item, where) for key, item in value.items()}
    if origin is Literal and value in parts:
        return value
    if kind in (str, bool) and type(value) is kind:
        return value
    is_number = type(value) is kind or (kind is float and type(value) is int)
    if kind in (int, float) and is_number and 0 <= cast(float, value) < math.ldexp(1, 100):
        return value
    raise ValueError(f"{where} is missing or invalid")
