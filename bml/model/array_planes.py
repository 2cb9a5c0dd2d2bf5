"""Runs a rule on NumPy arrays: its `step` for the numpy backend, and its `start` for all."""

from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from bml._util.arrays import Cells, Flags, Ints
from bml._util.errors import InputTypeError, InputValueError
from bml._util.user_code import blaming
from bml.model.noise import Words
from bml.model.rounding import require_fine_enough
from bml.model.rule import BINARY_OPERATORS, CAR_PLANES, STREAMS, Grid, Plane, planes_of_moves
from bml.model.traced_rule import TracedRule

Sample = Callable[[Flags, float, int], Flags]
"""A function of (bits, chance, stream) that clears the bits of cells without a random event."""


class ArrayPlane(Plane):
    """A `Plane` that is held in a boolean array, whose last two axes are the row and the column."""

    def __init__(self, bits: Flags, sample: Sample) -> None:
        self.bits, self._sample = bits, sample

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.bits, dtype)

    def __invert__(self) -> Self:
        return self._with(~self.bits)

    def like_this(self, other: object) -> Self:
        """Return `other`, which is a plane or a boolean array, as a plane of this shape."""
        if isinstance(other, ArrayPlane):
            return self._with(other.bits)
        if (array := np.asarray(other)).dtype != bool:
            raise InputTypeError(f"a plane takes a boolean array, not {array.dtype} values")
        try:
            return self._with(np.broadcast_to(array, self.bits.shape))
        except ValueError:
            raise InputValueError(
                f"an array of shape {array.shape} does not fit a grid of shape {self.bits.shape}"
            ) from None

    def _combined(self, operator: str, other: object) -> Self:
        return self._with(BINARY_OPERATORS[operator](self.bits, self.like_this(other).bits))

    def _shifted(self, down: int, right: int) -> Self:
        return self._with(np.roll(self.bits, (-down, -right), axis=(-2, -1)))

    def _sampled(self, chance: float, stream: int) -> Self:
        return self._with(self._sample(self.bits, chance, stream))

    def _with(self, bits: Flags) -> Self:
        return type(self)(bits, self._sample)


def step_arrays(rule: TracedRule, cells: Cells, time: int, sample: Sample) -> tuple[Cells, Ints]:
    """Apply one step of `rule` to a stack of lattices. Return the new lattices and their moves."""
    planes, grid = _grid(rule, cells, sample)
    moves = planes_of_moves(rule.runnable.rule.step(grid, time % rule.period), ArrayPlane)
    none = np.zeros(len(cells), np.int64)
    return _cells(planes), sum((plane.bits.sum(axis=(1, 2)) for plane in moves), none)


def started(rule: TracedRule, lattice: Cells, key: Words) -> Cells:
    """Return `lattice` after the rule's `start` has changed it. `key` seeds the random events."""
    return started_with(rule, lattice, partial(_sample_at_start, key))


def started_with(rule: TracedRule, lattice: Cells, sample: Sample) -> Cells:
    """Return `lattice` after the rule's `start`, whose random events come from `sample`."""
    planes, grid = _grid(rule, lattice, sample, shape=lattice.shape)
    with blaming(f"{rule.name}.start", start := rule.runnable.rule.start):
        if start(grid) is not None:
            raise InputTypeError("start must assign to the planes of the grid, and return nothing")
    return _cells(planes)


def _sample_at_start(key: Words, bits: Flags, chance: float, stream: int) -> Flags:
    from bml.model.compiled_noise import first_events

    require_fine_enough("a chance of `start`", chance, 32)
    return bits & first_events(bits.shape, key, STREAMS + stream, chance)


def _grid(
    rule: TracedRule, cells: Cells, sample: Sample, **others: object
) -> tuple[dict[str, Any], Grid]:
    names = *CAR_PLANES, *rule.layers
    planes: dict[str, Any] = {
        name: ArrayPlane(cells & (1 << bit) != 0, sample) for bit, name in enumerate(names)
    }
    return planes, Grid(planes, planes["h"].like_this, **others)


def _cells(planes: dict[str, ArrayPlane]) -> Cells:
    cells = np.zeros(planes["h"].bits.shape, np.uint8)
    for bit, plane in enumerate(planes.values()):
        cells |= plane.bits * np.uint8(1 << bit)
    return cells
