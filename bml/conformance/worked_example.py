"""The example in docs/model.md: fixed answers that hold the spec itself to account."""

import numpy as np

from bml.conformance.case import LATTICE, Observation, RunCase

_START = [[0, 0, 2, 0, 2], [1, 2, 0, 0, 0], [0, 0, 0, 1, 1], [2, 0, 0, 0, 1], [0, 0, 0, 1, 0]]
_END = [[0, 0, 0, 0, 0], [0, 1, 2, 0, 0], [1, 2, 0, 1, 0], [2, 0, 0, 0, 1], [0, 0, 0, 1, 2]]
_SERIES = {
    "d_parallel": [1, 0, 0, 1, 1, 0, 0, 0, 0],
    "d_perp": [5, 5, 5, 3, 2, 2, 2, 1, 0],
    "moves": [0, 2, 6, 9, 12, 15, 18, 22, 25],
}

CASE = RunCase(
    name="worked-example",
    lattices=lambda: np.array([_START], np.uint8),
    duration=13,
    every=1,
)
ANSWERS = [
    *(Observation(name, np.arange(9), np.array([values])) for name, values in _SERIES.items()),
    Observation(LATTICE, np.array([13]), np.array([_END], np.uint8)),
]
