"""Lattices as plain arrays. Work goes strip by strip, so large ones need no large temporaries."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Cells, Ints
from bml._util.errors import InputTypeError, InputValueError
from bml._util.machine import require_memory
from bml.model.model import Model, size_text

EMPTY, H_CAR, V_CAR = 0, 1, 2

_STRIP_CELLS = 2**18


def strips(lines: int, length: int, at_least: int = 1) -> Iterator[slice]:
    """Cut some rows or columns, each of `length` cells, into slices that fit in cache."""
    return _slices(lines, max(at_least, _STRIP_CELLS // length))


def _slices(total: int, length: int) -> Iterator[slice]:
    length = max(1, length)
    return (slice(first, min(first + length, total)) for first in range(0, total, length))


def as_lattice(lattice: ArrayLike) -> Cells:
    """Check a lattice and return it as read-only, C-contiguous uint8, copying only if needed."""
    if np.ma.is_masked(lattice):
        raise InputValueError("the lattice has masked cells; fill them with 0, 1 or 2")
    try:
        array = np.asarray(lattice)
    except ValueError as error:
        raise InputValueError("the rows of the lattice differ in length") from error
    if array.dtype.kind not in "biuf":
        raise InputTypeError(
            f"the lattice must hold the numbers 0, 1 and 2, not {array.dtype} values"
        )
    model = Model(checked_shape(array.shape))

    ready = array.dtype == np.uint8 and array.flags.c_contiguous
    if not ready:
        require_room_for(model)
    cells = array.view() if ready else np.empty(array.shape, np.uint8)
    for rows in strips(*model.shape):
        _check_values(array[rows], rows.start)
        if not ready:
            cells[rows] = array[rows]
    cells.flags.writeable = False
    return cells


def checked_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    if len(shape) != 2:
        raise InputValueError(f"the lattice must be a 2-D array, not of shape {shape}")
    return checks.lattice_shape(shape[0] if shape[0] == shape[1] else shape)


def require_room_for(model: Model) -> None:
    require_memory(model.cells, f"a lattice of size {size_text(model)}", "choose a smaller size")


def _check_values(strip: np.ndarray, first_row: int) -> None:
    if strip.dtype.kind == "u" and strip.max() <= V_CAR:
        return
    invalid = (strip != EMPTY) & (strip != H_CAR) & (strip != V_CAR)
    if invalid.any():
        row, column = np.argwhere(invalid)[0]
        value = "NaN" if np.isnan(strip[row, column]) else strip[row, column]
        raise InputValueError(
            f"cell [{first_row + row}, {column}] of the lattice is {value}; "
            "cells must be 0 (empty), 1 (H car) or 2 (V car)"
        )


def count_cars(lattices: Cells) -> Ints:
    """Return the H cars and the V cars in each of a stack of lattices, with shape (2, lattices)."""
    count, model = len(lattices), Model(lattices.shape[1:])
    cars = np.zeros((2, count), np.int64)
    for members in _slices(count, _STRIP_CELLS // model.cells):
        for rows in strips(*model.shape):
            cells = lattices[members, rows]
            axes = (1, 2) if len(cells) > 1 else None  # Without axes it is several times faster.
            for totals, species in zip(cars, (H_CAR, V_CAR), strict=True):
                totals[members] += np.count_nonzero(cells & species, axis=axes)
    return cars


def h_turns(start: int | Ints, end: int | Ints) -> Ints:
    """How many of the steps from time `start` to `end` move the H cars; the rest move V."""
    return np.asarray((end + 1) // 2 - (start + 1) // 2)


def turns_between(times: Ints) -> Ints:
    """The steps of each species from each of `times` to the next, indexed [species, gap]."""
    h_steps = h_turns(times[:-1], times[1:])
    return np.array([h_steps, times[1:] - times[:-1] - h_steps])


def free_moves(h_cars: int | Ints, v_cars: int | Ints, start: int | Ints, end: int | Ints) -> Ints:
    """The moves that free flow makes from time `start` to `end`."""
    turns = h_turns(start, end)
    return np.asarray(h_cars * turns + v_cars * (end - start - turns))


def in_moving_frame(lattice: Cells, start: int, time: int) -> Cells:
    """Shift back by one counter-diagonal for each double step, so that free bands stand still."""
    diagonals = int(h_turns(start, time))
    up = diagonals // 2
    return np.roll(lattice, (-up, up - diagonals), axis=(0, 1))


def flow_freely(lattice: Cells, start: int, end: int) -> None:
    """Carry a free-flowing lattice from time `start` to `end`, in place."""
    turns = int(h_turns(start, end))
    # Each species has its own bit, so the two may overlap between the first shift and the second.
    for species, distance, axis in (H_CAR, turns, 1), (V_CAR, end - start - turns, 0):
        if distance % (size := lattice.shape[axis]):
            for lines in strips(lattice.shape[1 - axis], size, at_least=64):
                strip = lattice[lines] if axis == 1 else lattice[:, lines]
                cars = strip & species
                cars ^= np.roll(cars, distance % size, axis)
                strip ^= cars
