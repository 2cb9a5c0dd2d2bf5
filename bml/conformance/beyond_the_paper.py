"""The conformance cases for rectangles, periods and noise."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bml._util.checks import LOG, SPARSE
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
from bml.backend.contract import Start
from bml.conformance.run_cases import EnsembleCase, RunCase
from bml.conformance.states import drawn
from bml.model import Model
from bml.model.extremes import borderline_chances, fastest_influence
from bml.model.random_start import Recipe

# One line, thin, coprime, whole words, a last word of one bit, and several tiles either way.
_SHAPES = [(1, 70), (70, 1), (2, 600), (600, 3), (89, 144), (48, 64), (66, 33), (150, 225)]
_HALO_SHAPES = [(130, 385), (10, 16_417)]


def cases() -> Iterator[Case]:
    yield from _rectangles()
    yield from _periods()
    yield from _noise()
    yield from _noise_digits()
    yield from _sparse_noise()


def _rectangles() -> Iterator[Case]:
    calls: list[Call] = [
        *step_by_step(3),
        Record(2, 3),
        Keep((0, 2)),
        Advance(37),
        RecordAt((1, 4, 40)),
    ]
    for index, shape in enumerate(_SHAPES):
        lattices = partial(drawn, shape, 0.3, 0.7, 0.15)
        name = "rectangle-{}x{}".format(*shape)
        yield ContractCase(name=name, lattices=lattices, start_time=index % 2, calls=calls)
    for time, shape in enumerate(_HALO_SHAPES):
        yield ContractCase(
            name="rectangle-halo-{}x{}".format(*shape),
            lattices=partial(fastest_influence, shape),
            start_time=time,
            calls=[Record(16, 2), Advance(19)],
        )
    yield ContractCase(
        name="rectangle-2584x4181",
        lattices=partial(drawn, (2584, 4181), 0.33),
        calls=[Record(18, 1), Advance(3)],
        slow_to_emulate=True,
    )
    start = Start(Model((5, 33)), 0, Recipe(0.35), np.array([0, 1, 2**62]), seed=2**100)
    yield ContractCase(name="rectangle-drawn", lattices=start)
    flowing = partial(drawn, (12, 36), 0.05)
    yield RunCase(name="rectangle-free-flow", lattices=flowing, duration=10**12 + 1, every=LOG)


def _periods() -> Iterator[Case]:
    run = partial(RunCase, lattices=partial(drawn, (5, 8), 0.4), duration=10**12 + 3)
    yield run(name="period-unsampled", every=None)
    yield run(name="period-log-odd", every=LOG, start_time=1)
    lattices = partial(drawn, 6, *(0.3, 0.45, 0.6) * 4)
    yield EnsembleCase(name="period-batch", lattices=lattices, duration=241, every=5)


def _noise() -> Iterator[Case]:
    calls: list[Call] = [
        *step_by_step(3),
        Keep((0, 2)),
        Record(2, 2),
        Advance(11),
        RecordAt((1, 10)),
    ]
    for name, shape, skip, turn, time in (
        ("skip", (64, 64), 0.01, 0.0, 0),
        ("turn", (33, 70), 0.0, 0.3, 1),
        ("past-32-bits", (33, 70), 0.5, 0.1, 2**32 - 7),
        ("late", (33, 70), 0.999, 0.6, 2**61 + 2**31),
        ("certain", (33, 70), 1e-5, 1.0, 0),
        ("line", (1, 70), 0.2, 0.2, 0),
        ("tiles", (150, 225), 0.1, 0.4, 1),
    ):
        lattices = partial(drawn, shape, 0.15, 0.4, 0.7)
        yield ContractCase(
            name=f"noise-{name}",
            lattices=lattices,
            parameters={"skip": skip, "turn": turn},
            start_time=time,
            calls=calls,
        )
    lattices = partial(drawn, (33, 70), 0.2, 0.3, 0.4)
    yield SplitCase(
        name="noise-split",
        lattices=lattices,
        parameters={"skip": 0.1, "turn": 0.1},
        calls=[Record(3, 3)],
    )
    lattices = partial(drawn, (6, 9), *(0.0, 0.2, 0.8, 0.5, 1.0) * 4)
    yield EnsembleCase(
        name="noise-settling-batch",
        lattices=lattices,
        parameters={"skip": 0.3},
        duration=61,
        every=3,
    )


def _noise_digits() -> Iterator[Case]:
    for each in borderline_chances():
        size, event = (
            "small" if each.chance < 0.5 else "large",
            "event" if each.has_event else "none",
        )
        yield ContractCase(
            name=f"noise-digit-{each.parameter}-{size}-{event}",
            lattices=partial(each.lattices, (2, 3)),
            parameters={each.parameter: each.chance},
            start_time=each.time,
            calls=[Record(1, 1)],
        )


def _sparse_noise() -> Iterator[Case]:
    """Yield the cases for `noise="sparse"`, which draws its events for blocks of steps.

    The chances give blocks of 256, 16 and 1 steps, and the calls begin and end within blocks.
    """
    calls: list[Call] = [*step_by_step(2), Keep((0, 2)), Advance(11), RecordAt((1, 10))]
    for name, chances, time in (
        ("rare", {"skip": 1e-4}, 2**40 - 9),
        ("both", {"skip": 0.0015, "turn": 0.2}, 5),
        ("open", {"skip": 0.01, "inflow": 0.5}, 1),
    ):
        yield ContractCase(
            name=f"noise-sparse-{name}",
            lattices=partial(drawn, (40, 150), 0.15, 0.4, 0.3),
            parameters={**chances, "noise": SPARSE},
            start_time=time,
            calls=calls,
        )
