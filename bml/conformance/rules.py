"""The conformance cases for the published rules, and for a user's own."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from bml import rules
from bml._util.checks import SPARSE
from bml.backend.checking.case import (
    Advance,
    Call,
    Case,
    ContractCase,
    Keep,
    Record,
    RecordAt,
    step_by_step,
)
from bml.backend.contract import Start
from bml.conformance.run_cases import EnsembleCase
from bml.model.extremes import with_all_layers
from bml.model.model import checked_model
from bml.model.random_start import Recipe
from bml.model.rule import Rule
from bml.model.traced_rule import checked_rule

_PUBLISHED = (
    rules.Standard(),
    rules.LightPeriod(3),
    rules.Overpasses(0.5),
    rules.FaultyLights(0.3),
    rules.SlowToStart(0.3),
    rules.NagelSchreckenberg(5, 0.25),
)
_ROAD = 1, 1001
# Shifts that wrap many times, stretches, whole words, and tiles with a last word of one bit.
_SHAPES = (1, 1), (3, 2), _ROAD, (64, 64), (150, 225)
_LARGE_SIZES = 1024, 4096
"""Sides at which a GPU needs many tiles, each as large as the rule allows."""


def published_cases() -> Iterator[Case]:
    for rule in _PUBLISHED:
        roads = [_ROAD] if isinstance(rule, rules.NagelSchreckenberg) else []
        yield from cases_for(rule, ((3, 2), *roads, (150, 225)))


def cases_for(given: Rule, shapes: tuple[tuple[int, int], ...] = _SHAPES) -> Iterator[Case]:
    """Yield the conformance cases for one rule.

    Most start with random bits in all of the rule's layers. One checks the rule's own random start.
    """
    rule = checked_rule(given)
    name, parameters = f"rule-{rule.file_name}", {"rule": rule}
    calls: list[Call] = [*step_by_step(3), Record(2, 3), Keep((0, 2))]
    calls += [Advance(19), RecordAt((1, 4, 9))]
    for shape in shapes:
        lattices = partial(with_all_layers, checked_model(shape, parameters), 3)
        contract = partial(ContractCase, lattices=lattices, start_time=2**32 - 6)
        yield contract(
            name="{}-{}x{}".format(name, *shape),
            parameters=parameters,
            calls=[*calls, *[Record(rule.period, 1)] * (shape == shapes[0])],
        )
    if rule.is_random and shapes == _SHAPES:
        yield contract(
            name=f"{name}-sparse", parameters=parameters | {"noise": SPARSE}, calls=calls
        )
    for size in _LARGE_SIZES:
        yield ContractCase(
            name=f"{name}-{size}",
            lattices=partial(with_all_layers, checked_model((size, size), parameters), 1),
            parameters=parameters,
            start_time=1,
            calls=[RecordAt((1, 3))],
        )
    start = Start(checked_model(shapes[-1], parameters), 0, Recipe(0.3), np.arange(2), seed=7)
    yield ContractCase(name=f"{name}-drawn", lattices=start)
    small = partial(with_all_layers, checked_model(shapes[0], parameters), 6)
    yield EnsembleCase(
        name=f"{name}-batch", lattices=small, parameters=parameters, duration=61, every=3
    )
