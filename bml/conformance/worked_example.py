"""The examples in docs/model.md: fixed answers that hold the spec itself to account."""

import numpy as np

from bml.conformance.case import LATTICE, ContractCase, Observation, Record, RunCase

_START = [[0, 0, 2, 0, 2], [1, 2, 0, 0, 0], [0, 0, 0, 1, 1], [2, 0, 0, 0, 1], [0, 0, 0, 1, 0]]
_END = [[0, 0, 0, 0, 0], [0, 1, 2, 0, 0], [1, 2, 0, 1, 0], [2, 0, 0, 0, 1], [0, 0, 0, 1, 2]]
_SERIES = {
    "d_parallel": [1, 0, 0, 1, 1, 0, 0, 0, 0],
    "d_perp": [5, 5, 5, 3, 2, 2, 2, 1, 0],
    "moves": [0, 2, 6, 9, 12, 15, 18, 22, 25],
}

_NOISY_START = [[0, 0, 2, 0, 2, 1], [1, 2, 0, 0, 0, 0], [0, 0, 0, 1, 1, 0], [2, 0, 0, 0, 1, 2]]
_NOISY_END = [[0, 1, 2, 0, 0, 2], [0, 1, 2, 0, 0, 2], [0, 0, 0, 0, 1, 0], [1, 2, 0, 0, 0, 1]]
_NOISY_COUNTS = {"d_parallel": 3, "d_perp": 9, "moves": 13}

CASES = [
    RunCase(
        name="worked-example", lattices=lambda: np.array([_START], np.uint8), duration=13, every=1
    ),
    ContractCase(
        name="worked-example-noise",
        lattices=lambda: np.array([_NOISY_START], np.uint8),
        rule={"skip": 0.25, "turn": 0.25},
        calls=[Record(8, 1)],
    ),
]
ANSWERS = {
    "worked-example": [
        *(Observation(name, np.arange(9), np.array([values])) for name, values in _SERIES.items()),
        Observation(LATTICE, np.array([13]), np.array([_END], np.uint8)),
    ],
    "worked-example-noise": [
        *(Observation(name, np.array([8]), np.array([[n]])) for name, n in _NOISY_COUNTS.items()),
        Observation(LATTICE, np.array([8]), np.array([_NOISY_END], np.uint8)),
    ],
}
