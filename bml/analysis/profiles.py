"""The cars on each counter-diagonal, seen from a frame that moves with them."""

import numpy as np
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Ints
from bml.model import Model
from bml.model.lattice import H_CAR, V_CAR, as_lattice, h_turns
from bml.model.spec import cars_per_diagonal


def diagonal_profiles(lattice: ArrayLike, time: int = 0) -> tuple[Ints, Ints]:
    """Return h(n) and v(n), the H and V cars on counter-diagonal n of the co-moving frame.

    Each species is shifted back by one diagonal for each turn it has had up to `time`, so the
    profiles of free flow never change. With `time=0` they are those of the lattice as it stands.

    Returns:
        Two int64 arrays, with a count for each counter-diagonal.

    Examples:
        >>> h, v = bml.diagonal_profiles([[1, 0, 2], [2, 2, 1], [0, 1, 0]])
        >>> h.tolist(), v.tolist()
        ([3, 0, 0], [0, 1, 2])
    """
    cells = as_lattice(lattice)
    time = checks.whole_number("time", time)
    diagonals = Model(cells.shape).diagonals
    turns = int(h_turns(0, time))
    h, v = (cars_per_diagonal((cells == car).view(np.uint8)) for car in (H_CAR, V_CAR))
    return np.roll(h, -turns % diagonals), np.roll(v, (turns - time) % diagonals)
