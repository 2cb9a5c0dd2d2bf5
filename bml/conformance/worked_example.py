"""The worked examples of docs/model.md, whose known answers check the numpy backend itself."""

import numpy as np

from bml.backend.checking.case import (
    LATTICE,
    ContractCase,
    Observation,
    Record,
)
from bml.backend.counts import OpenCounts
from bml.conformance.run_cases import RunCase

_START = [[0, 0, 2, 0, 2], [1, 2, 0, 0, 0], [0, 0, 0, 1, 1], [2, 0, 0, 0, 1], [0, 0, 0, 1, 0]]
_END = [[0, 0, 0, 0, 0], [0, 1, 2, 0, 0], [1, 2, 0, 1, 0], [2, 0, 0, 0, 1], [0, 0, 0, 1, 2]]
_SERIES = {
    "d_parallel": [1, 0, 0, 1, 1, 0, 0, 0, 0],
    "d_perp": [5, 5, 5, 3, 2, 2, 2, 1, 0],
    "moves": [0, 2, 6, 9, 12, 15, 18, 22, 25],
}

_NOISY_START = [[0, 0, 2, 0, 2, 1], [1, 2, 0, 0, 0, 0], [0, 0, 0, 1, 1, 0], [2, 0, 0, 0, 1, 2]]
_AFTER_EIGHT_STEPS = {
    "noise": ({"skip": 0.25, "turn": 0.25}, "012002 012002 000010 120001", (3, 9, 13)),
    "open-0": ({"inflow": 0.0}, "000000 000100 000000 000020", (0, 0, 23, 2, 8, 27)),
    "open": ({"inflow": 0.5}, "210022 000100 021002 010220", (0, 2, 34, 11, 8, 44)),
    "open-noise": (
        {"inflow": 0.5, "skip": 0.25, "turn": 0.25},
        "212022 012202 021010 100001",
        (2, 8, 20, 14, 5, 47),
    ),
}
"""The parameters of each example, with its lattice and its counts after eight steps."""


def _after_eight_steps(lattice: str, counts: tuple[int, ...]) -> list[Observation]:
    values = [np.array([[count]]) for count in counts]
    cells = np.array([[list(map(int, row)) for row in lattice.split()]], np.uint8)
    named = [*zip(OpenCounts._fields, values, strict=False), (LATTICE, cells)]
    return [Observation(name, np.array([8]), found) for name, found in named]


CASES = [
    RunCase(
        name="worked-example", lattices=lambda: np.array([_START], np.uint8), duration=13, every=1
    ),
    *(
        ContractCase(
            name=f"worked-example-{name}",
            lattices=lambda: np.array([_NOISY_START], np.uint8),
            parameters=chances,
            calls=[Record(8, 1)],
        )
        for name, (chances, _, _) in _AFTER_EIGHT_STEPS.items()
    ),
]
ANSWERS = {
    "worked-example": [
        *(Observation(name, np.arange(9), np.array([values])) for name, values in _SERIES.items()),
        Observation(LATTICE, np.array([13]), np.array([_END], np.uint8)),
    ],
    **{
        f"worked-example-{name}": _after_eight_steps(lattice, counts)
        for name, (_, lattice, counts) in _AFTER_EIGHT_STEPS.items()
    },
}
