"""Calls the user's `observe` functions, and stores their values in the record of each run."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Cells, Ints
from bml._util.errors import InputError, InputTypeError, InputValueError
from bml._util.machine import format_bytes
from bml._util.user_code import blaming
from bml.model.standing import Standing, with_standing
from bml.sweeps.observers import name_of_value
from bml.sweeps.parameters import Instances, Point

Array = NDArray[Any]

_LONGEST_ROW = 2**30
"""The most bytes of observed values in one run's record, which is half of NumPy's limit."""


class ObservedValues:
    """Calls the user's `observe` functions on the lattices of a batch, and collects the values."""

    def __init__(self, point: Point, instances: Instances) -> None:
        self._point, self._instances = point, instances
        self.times = point.observers.times(point.model)
        self.values: dict[str, Array] = {}
        """Each observed value by its name, indexed by lattice, time and then its own axes."""
        self._names: dict[str, list[str]] = {}
        """The names of the values that each function has returned."""

    def observe(self, members: Ints, time: int, lattices: Cells) -> None:
        column = bisect_left(self.times, time)
        for function in self._point.observers.names:
            for member, cells in zip(members.tolist(), lattices, strict=True):
                found = self._call(function, member, time, cells)
                require_same_names(self._names.setdefault(function, list(found)), list(found))
                for name, value in found.items():
                    self._store(name, member, column, value)

    def _call(self, name: str, member: int, time: int, cells: Cells) -> dict[str, Array]:
        point, instance = self._point, self._instances[member]
        assert point.observers.functions is not None
        function = point.observers.functions[name]
        lattice = with_standing(cells.copy(), Standing(time, point.seed, instance, point.model))
        try:
            with blaming(f"observing '{name}'", function):
                returned, entries = function(lattice, time), {}
                if isinstance(returned, Mapping):
                    entries = {name_of_value(name, key): x for key, x in returned.items()}
                entries = entries or {name: returned}
                values = {key: _as_array(entries[key]) for key in sorted(entries)}
        except InputError as error:
            raise InputValueError(
                f"{error}. That was in '{name}' at the point {point.name}, in instance {instance}, "
                f"at t = {time}"
            ) from error.__cause__
        for key, value in values.items():
            if value.dtype.kind not in "biuf" or not value.size:
                raise InputTypeError(
                    f"'{name}' must return a real number, an array of them that is not empty, or "
                    f"a dict of those, but '{key}' is {entries[key]!r:.80}"
                )
        return values

    def _store(self, name: str, member: int, column: int, value: Array) -> None:
        if value.dtype.kind == "f" and value.itemsize not in (4, 8):
            value = value.astype(np.float64)
        if name not in self.values:
            self._make_room(name, value)
        require_same_shape(name, self.values[name].shape[2:], value.shape)
        dtype = np.result_type(self.values[name], value)
        self.values[name] = self.values[name].astype(dtype, copy=False)
        self.values[name][member, column] = value

    def _make_room(self, name: str, value: Array) -> None:
        needed = len(self.times) * value.nbytes + sum(x[0].nbytes for x in self.values.values())
        room = self._point.observers.room.get(self._point.model.cells, _LONGEST_ROW)
        if needed > (room := min(room, _LONGEST_ROW)):
            raise InputValueError(
                f"with '{name}', each run at {self._point.name} would store "
                f"{format_bytes(needed)}, and the disk or the memory has room for only "
                f"{format_bytes(room)}; return less, or take fewer times or instances"
            )
        shape = len(self._instances), len(self.times), *value.shape
        self.values[name] = np.zeros(shape, value.dtype)


def _as_array(returned: object) -> Array:
    """Convert a function's value to an array, in which anything masked is NaN."""
    if not isinstance(returned, np.ma.MaskedArray | list | tuple):
        return np.asarray(returned)
    value = np.ma.asarray(returned)
    return np.asarray(
        np.ma.filled(value.astype(float), np.nan) if np.ma.is_masked(value) else value
    )


def require_same_names(one: Sequence[str], other: Sequence[str]) -> None:
    if lacking := {*one} ^ {*other}:
        raise InputValueError(
            f"'{max(lacking)}' was returned in some calls and not in others; within a point, the "
            "keys of a dict must be fixed, so return NaN for what is missing"
        )


def require_same_shape(name: str, one: tuple[int, ...], other: tuple[int, ...]) -> None:
    if one != other:
        raise InputValueError(
            f"'{name}' has returned the shape {one} and also {other}; within a point, its shape "
            "must be fixed, so pad the values or return a histogram"
        )


def with_fields(rows: Array, values: dict[str, Array]) -> Array:
    """Return the structured array `rows` with an added field for each array in `values`."""
    if not values:
        return rows
    fields = {name: rows[name] for name in rows.dtype.names or ()} | values
    joined = np.zeros(len(rows), [(name, x.dtype, x.shape[1:]) for name, x in fields.items()])
    for name, array in fields.items():
        joined[name] = array
    return joined


def common_type(one: np.dtype[Any], other: np.dtype[Any]) -> np.dtype[Any]:
    """Return a record dtype that can hold both, as a function may return 0 once and 0.5 later."""
    if one == other:
        return one
    require_same_names(one.names or (), other.names or ())
    for name in one.names or ():
        require_same_shape(name, one[name].shape[1:], other[name].shape[1:])
    return np.result_type(one, other)
