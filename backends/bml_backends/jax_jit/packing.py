"""Squares as bit planes, in the few padded shapes for which programs are compiled.

Bit b of `planes[s, k, w, n]` says whether lattice k has a car of species s (H, then V) in row
32 w + b on counter-diagonal n. Padding rows and diagonals are zero, and stay so.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Cells
from bml.model import Model
from bml.model.lattice import H_CAR, V_CAR

Words = NDArray[np.uint32]

WORD_BITS = 32

_FEWEST_CELLS = 2**14
"""Below this, a call costs the same whatever it computes."""


def padded_size(size: int) -> int:
    """Round up to whole words, and beyond eight words to one of four sizes per doubling."""
    unit = max(WORD_BITS, 2 ** size.bit_length() // 8)
    return -(-size // unit) * unit


def padded_count(count: int, model: Model) -> int:
    """Round a number of lattices up to a power of two."""
    count = max(count, _FEWEST_CELLS // math.prod(map(padded_size, model.shape)))
    return 1 << (count - 1).bit_length()


def unpack(planes: Words, size: int) -> Cells:
    lattices = np.empty((planes.shape[1], size, size), np.uint8)
    for row in range(size):
        word, bit = divmod(row, WORD_BITS)
        h, v = planes[:, :, word, :size] >> bit & 1
        lattices[:, row] = np.roll(H_CAR * h + V_CAR * v, -row, axis=-1)
    return lattices
