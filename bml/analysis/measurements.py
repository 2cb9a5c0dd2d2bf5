"""Measurements of one lattice. Each can be given to `sweep` in `observe`."""

import numpy as np
from numpy.typing import ArrayLike

from bml._util.arrays import Flags, Floats, Ints
from bml._util.errors import InputValueError
from bml.analysis.profiles import diagonal_profiles
from bml.model import spec
from bml.model.lattice import ALL_PLANES, ANY_CAR, H_CAR, V_CAR, as_lattice
from bml.model.standing import standing_of, time_of


def band_widths(lattice: ArrayLike, time: int | None = None) -> Ints:
    """Return the width of each band in counter-diagonals, widest first and padded with zeros.

    A counter-diagonal belongs to the species that has more cars on it. A band reaches from the
    first to the last of some diagonals of one species, with none of the other between them.

    Returns:
        An int64 array with one element for each counter-diagonal, so that its shape is fixed.

    Examples:
        >>> bml.band_widths([[1, 1, 0, 2], [1, 0, 2, 1], [0, 2, 1, 1], [2, 1, 1, 0]]).tolist()
        [2, 1, 0, 0]
    """
    h, v = diagonal_profiles(lattice, time)
    widths, places = np.zeros(len(h), np.int64), np.flatnonzero(h != v)
    is_h = (h > v)[places]
    is_first = is_h != np.roll(is_h, 1)
    if standing_of(lattice).is_open:
        is_first[:1] = True
    elif len(places) and not is_first.any():  # A lone band begins after its widest gap.
        is_first[np.diff(places, prepend=places[-1] - len(h)).argmax()] = True
    firsts = np.flatnonzero(is_first)
    found = (places[np.roll(firsts, -1) - 1] - places[firsts]) % len(h) + 1
    widths[: len(found)] = np.sort(found)[::-1]
    return widths


def band_count(lattice: ArrayLike, time: int | None = None) -> int:
    """Return the number of bands of both species together, as `band_widths` defines them.

    Examples:
        >>> bml.band_count([[1, 1, 0, 2], [1, 0, 2, 1], [0, 2, 1, 1], [2, 1, 1, 0]])
        2
    """
    return int(np.count_nonzero(band_widths(lattice, time)))


def blocked_cars(lattice: ArrayLike, time: int | None = None) -> Flags:
    """Return a map of the cars that the paper's rule will not let move in their next step.

    `time` is by default that of the lattice. A car at an open edge is free to leave. Noise, cars
    that are about to enter, and the layers of a rule are ignored.

    Returns:
        A boolean array of the lattice's shape. It is False everywhere in free flow.

    Examples:
        >>> bml.blocked_cars([[1, 1, 0], [0, 0, 2]]).tolist()
        [[True, False, False], [False, False, True]]
    """
    cells, time = as_lattice(lattice, ALL_PLANES) & ANY_CAR, time_of(lattice, time)
    if (cells == ANY_CAR).any():
        raise InputValueError("blocked_cars applies the paper's rule, so no cell may hold two cars")
    H, V = ((cells == car).view(np.uint8) for car in (H_CAR, V_CAR))
    if standing_of(lattice).is_open:
        H, V = spec.with_margin(H), spec.with_margin(V)
    later_H, later_V, _ = spec.step(*spec.step(H, V, time)[:2], time + 1)
    # No car can enter a cell in the step in which another car of its own species leaves it.
    return np.asarray(H & later_H | V & later_V, bool)[: len(cells), : cells.shape[1]]


def structure_factor(lattice: ArrayLike, time: int | None = None) -> Floats:
    """Return S(k) = |Σ (n − mean n) exp(−i k·x)|² / cells, for the H cars and for the V cars.

    The time makes no difference, and is an argument only so that a sweep can call this function.

    Returns:
        An array of shape (2, rows, columns), with its wave vectors in the order of `numpy.fft`.

    Examples:
        >>> bml.structure_factor([[1, 0, 1, 0]])[0].tolist()
        [[0.0, 0.0, 1.0, 0.0]]
    """
    cells = as_lattice(lattice, ALL_PLANES)
    waves = np.fft.fft2([cells & car != 0 for car in (H_CAR, V_CAR)])
    waves[:, 0, 0] = 0
    return np.asarray((waves.real**2 + waves.imag**2) / cells.size)
