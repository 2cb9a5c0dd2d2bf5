"""Starting states for the conformance cases. Each function returns a stack of lattices."""

import itertools

import numpy as np

from bml._util.arrays import Cells
from bml._util.checks import Size
from bml.model import Model
from bml.model.lattice import EMPTY, H_CAR, V_CAR
from bml.model.random_start import random_lattice


def drawn(size: Size, *densities: float) -> Cells:
    return np.stack([random_lattice(size, p, instance=k) for k, p in enumerate(densities)])


def every_state(size: int) -> Cells:
    states = list(itertools.product((EMPTY, H_CAR, V_CAR), repeat=Model.square(size).cells))
    return np.array(states, np.uint8).reshape(-1, size, size)


def striped(size: int, pattern: tuple[int, ...]) -> Cells:
    """Full counter-diagonals that repeat `pattern`."""
    rows = np.arange(size, dtype=np.int32)
    diagonals = np.resize(np.array(pattern, np.uint8), size)
    return np.asarray(diagonals[np.add.outer(rows, rows) % size][np.newaxis])


def densest_free_flow(size: int) -> Cells:
    """Flows freely from an even time if 3 divides `size`."""
    return striped(size, (V_CAR, H_CAR, EMPTY))


def hand_built(size: int) -> Cells:
    """States that random draws do not reach: full ones, one species alone, cars on the seams."""
    seams = np.zeros((2, size, size), np.uint8)
    seams[0, 0, -1] = seams[0, -1, -2] = seams[1, -1, :] = H_CAR
    seams[0, -1, -1] = seams[0, -1, 0] = seams[1, :-1, -1] = V_CAR
    alone = [random_lattice(size, 0.6, h_share=share)[np.newaxis] for share in (0.0, 1.0)]
    patterns = [(EMPTY,), (H_CAR,), (V_CAR,), (H_CAR, V_CAR), (H_CAR, EMPTY), (V_CAR, H_CAR, EMPTY)]
    return np.concatenate([seams, *alone, *(striped(size, pattern) for pattern in patterns)])


def converging_crowds(size: int) -> Cells:
    """Two dense crowds that flow freely for a while and then run into each other."""
    rows = np.arange(size)[:, np.newaxis]
    cars = striped(size, (1, EMPTY))[0]
    lattice = V_CAR * cars * (rows < size // 8)
    lattice += H_CAR * cars * ((size // 2 <= rows) & (rows < 5 * size // 8))
    return np.asarray(lattice, np.uint8)[np.newaxis]


def busy_crossings(size: int) -> Cells:
    """A busy row across a busy column, in which queues slowly grow."""
    lattice = np.zeros((size, size), np.uint8)
    lattice[1::2, 10] = V_CAR
    lattice[0, ::2] = H_CAR
    return lattice[np.newaxis]
