"""Lattices and chances that take the rule to its limits, for trying out kernels."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells
from bml._util.checks import Size, lattice_shape
from bml.model.lattice import EMPTY, H_CAR, V_CAR
from bml.model.noise import CERTAIN, SKIPPING, TURNING, noise_keys, numbers
from bml.model.random_start import random_lattice

DIGIT_SEED, DIGIT_INSTANCE = 7, 3
# With that noise, the number of cell (0, 0) is below 1e-6 of its range at the first time. At the
# second it has the opposite of each of those digits. The times were found by search.
_DIGIT_TIMES = {
    "turn": (TURNING, 68_549_002, 72_751_719),
    "skip": (SKIPPING, 19_341_539, 72_140_367),
}


def fastest_influence(size: Size) -> Cells:
    """Two nearly full lattices, through which a change spreads as fast as the rule allows.

    Random lattices hardly ever do that, and so would not show a halo that is too narrow.
    """
    shape = lattice_shape(size)
    diagonals = np.add.outer(*(np.arange(side, dtype=np.int32) for side in shape))
    species = np.array([1 + (diagonals + k) % max(shape) % 2 for k in (0, 1)], np.uint8)
    cars = np.stack([random_lattice(size, 0.97, instance=k) for k in (0, 1)]) != EMPTY
    return np.asarray(species * cars, np.uint8)


class BorderlineChance(NamedTuple):
    """A chance of u / 2**32 or (u + 1) / 2**32, where u is the number of cell (0, 0) at `time`."""

    parameter: str
    chance: float
    time: int
    has_event: bool

    def lattices(self, shape: tuple[int, int]) -> Cells:
        """One lattice, whose only car is in that cell, and moves unless it has the event."""
        lattices = np.zeros((1, *shape), np.uint8)
        lattices[0, 0, 0] = V_CAR if self.time % 2 else H_CAR
        return lattices


def borderline_chances() -> Iterator[BorderlineChance]:
    """A kernel that gets any one of the 32 digits wrong, or stops early, fails on one of these."""
    keys = noise_keys(DIGIT_SEED, np.array([DIGIT_INSTANCE]))
    for parameter, (purpose, *times) in _DIGIT_TIMES.items():
        for time in times:
            u = numbers((1, 1), keys, time, purpose).item()
            for has_event in False, True:
                yield BorderlineChance(parameter, (u + has_event) / CERTAIN, time, has_event)
