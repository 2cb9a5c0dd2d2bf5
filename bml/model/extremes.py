"""Lattices that take the rule to its limits, for trying out kernels."""

import numpy as np

from bml._util.arrays import Cells
from bml.model.lattice import EMPTY
from bml.model.random_start import random_lattice


def fastest_influence(size: int) -> Cells:
    """Two nearly full lattices, through which a change spreads as fast as the rule allows.

    Random lattices hardly ever do that, and so would not show a halo that is too narrow.
    """
    diagonals = np.add.outer(*[np.arange(size, dtype=np.int32)] * 2)
    species = np.array([1 + (diagonals + k) % size % 2 for k in (0, 1)], np.uint8)
    cars = np.stack([random_lattice(size, 0.97, instance=k) for k in (0, 1)]) != EMPTY
    return np.asarray(species * cars, np.uint8)
