"""The conformance cases for open boundaries."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bml._util.checks import LOG
from bml.backend.checking.case import (
    Advance,
    Call,
    Case,
    ContractCase,
    Keep,
    Record,
    RecordAt,
    SplitCase,
    step_by_step,
)
from bml.conformance.run_cases import EnsembleCase, RunCase
from bml.conformance.states import drawn
from bml.model.extremes import fastest_influence
from bml.model.noise import CERTAIN, noise_keys, numbers
from bml.model.program import ENTERING

# One cell, one line, whole words, a last word of one bit, and several tiles either way.
_SHAPES = [(1, 1), (1, 70), (70, 1), (2, 600), (600, 3), (64, 64), (66, 33), (150, 225)]
_INFLOWS = [0.5, 1.0, 0.15]


def cases() -> Iterator[Case]:
    calls: list[Call] = [*step_by_step(3), Record(2, 3), Keep((0, 2)), Advance(37)]
    calls.append(RecordAt((0, 1, 4, 40)))
    for index, shape in enumerate(_SHAPES):
        yield ContractCase(
            name="open-{}x{}".format(*shape),
            lattices=partial(drawn, shape, 0.3, 0.7, 0.0),
            parameters={"inflow": _INFLOWS[index % 3]},
            start_time=index % 2,
            calls=calls,
        )
    calls = [*step_by_step(3), Keep((0, 2)), Advance(11), RecordAt((1, 10))]
    for name, shape, chances, time in (
        ("skip", (64, 64), {"inflow": 0.2, "skip": 0.1}, 0),
        ("turn", (33, 70), {"inflow": 0.0, "turn": 0.3}, 1),
        ("past-32-bits", (70, 33), {"inflow": 0.999, "skip": 0.5, "turn": 0.1}, 2**32 - 7),
        ("tiles", (150, 225), {"inflow": 0.4, "skip": 0.1, "turn": 0.4}, 1),
    ):
        lattices = partial(drawn, shape, 0.15, 0.4, 0.7)
        yield ContractCase(
            name=f"open-{name}", lattices=lattices, parameters=chances, start_time=time, calls=calls
        )
    # With either chance, the last digit of the first entrance's number decides.
    number = numbers((1, 1), noise_keys(7, np.array([3])), 0, ENTERING).item()
    for has_event in 0, 1:
        yield ContractCase(
            name=f"open-digit-{has_event}",
            lattices=partial(drawn, (2, 3), 0.0),
            parameters={"inflow": (number + has_event) / CERTAIN},
            calls=[Record(1, 1)],
        )
    for time, shape in enumerate([(130, 385), (10, 16_417)]):
        yield ContractCase(
            name="open-halo-{}x{}".format(*shape),
            lattices=partial(fastest_influence, shape),
            parameters={"inflow": 0.9},
            start_time=time,
            calls=[Record(16, 2), Advance(19)],
        )
    yield ContractCase(
        name="open-2100x2049-threads",
        lattices=partial(drawn, (2100, 2049), 0.33),
        parameters={"inflow": 0.3},
        calls=[Record(18, 1), Advance(35), Record(1, 2)],
        threads=3,
        slow_to_emulate=True,
    )
    empty, filled = partial(drawn, (12, 37), 0.0), partial(drawn, (6, 9), *(0.0, 0.2, 0.8, 1.0) * 3)
    yield RunCase(
        name="open-log", lattices=empty, parameters={"inflow": 0.3}, duration=601, every=LOG
    )
    yield SplitCase(
        name="open-split", lattices=filled, parameters={"inflow": 0.3}, calls=[Record(3, 3)]
    )
    yield EnsembleCase(
        name="open-draining-batch",
        lattices=filled,
        parameters={"inflow": 0.0},
        duration=31,
        every=3,
    )
