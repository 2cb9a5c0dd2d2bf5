"""Lattices that take the rule to its limits, for trying out kernels."""

import numpy as np

from bml._util.arrays import Cells
from bml._util.checks import Size, lattice_shape
from bml.model.lattice import EMPTY
from bml.model.random_start import random_lattice


def fastest_influence(size: Size) -> Cells:
    """Two nearly full lattices, through which a change spreads as fast as the rule allows.

    Random lattices hardly ever do that, and so would not show a halo that is too narrow.
    """
    shape = lattice_shape(size)
    diagonals = np.add.outer(*(np.arange(side, dtype=np.int32) for side in shape))
    species = np.array([1 + (diagonals + k) % max(shape) % 2 for k in (0, 1)], np.uint8)
    cars = np.stack([random_lattice(size, 0.97, instance=k) for k in (0, 1)]) != EMPTY
    return np.asarray(species * cars, np.uint8)
