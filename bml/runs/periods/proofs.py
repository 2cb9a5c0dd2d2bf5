"""Proves that a rule's run repeats whatever its random events are, and that it is jammed.

Each proof runs a variant of the rule, which counts the evidence against the claim as its moves.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from bml._util.arrays import Cells, Flags
from bml._util.errors import InputError
from bml.model import Model
from bml.model.lattice import ANY_CAR
from bml.model.planes import BINARY_OPERATORS, Plane
from bml.model.program import AT, PLANE, SAMPLE
from bml.model.rule import CAR_PLANES, Grid, Rule
from bml.model.traced_rule import TracedRule, checked_rule
from bml.runs.periods.replay import Replay, Replayer


class _Evidence(Rule):
    """A rule's traced steps without their events, which return the planes that events could change.

    With `of_cars`, the steps also return the H and V bits that they change.
    """

    def __init__(self, rule: TracedRule, of_cars: bool) -> None:
        self.layers, self.period, self.of_cars = rule.layers, rule.period, of_cars
        self._program = rule.runnable.program

    def step(self, grid: Grid, t: int) -> Sequence[Plane]:
        names, step = (*CAR_PLANES, *self.layers), self._program.code.steps[self._program.order[t]]
        values: list[Plane] = []
        evidence = []
        for operator, inputs, numbers in step.nodes:
            operands = [values[k] for k in inputs]
            if operator == PLANE:
                values.append(getattr(grid, names[numbers[0]]))
            elif operator == AT:
                values.append(operands[0].at(*numbers))
            elif operator == SAMPLE:
                chance, [plane] = self._program.chances[t][numbers[0]], operands
                values.append(plane if chance else plane ^ plane)
                if 0 < chance < 1:
                    evidence.append(plane)
            elif operator == "~":
                values.append(~operands[0])
            else:
                values.append(BINARY_OPERATORS[operator](*operands))
        for bit, node in step.changed.items():
            if self.of_cars and names[bit] in CAR_PLANES:
                evidence.append(values[node] ^ getattr(grid, names[bit]))
            setattr(grid, names[bit], values[node])
        return evidence


def is_certain(replayer: Replayer, lattices: Cells, steps: int) -> Flags:
    """Flag the lattices for which no random event matters in the next `steps`."""
    rule = replayer.original.model.rule
    chances = np.array(rule.runnable.program.chances if rule else [])
    if not ((chances > 0) & (chances < 1)).any():
        return np.ones(len(lattices), bool)
    return _lacks_evidence(replayer, lattices, steps, of_cars=False)


def is_standing_still(replayer: Replayer, lattices: Cells, steps: int) -> Flags:
    """Flag the lattices in which no event matters, and no car bit changes, in the next `steps`."""
    # One step rules most lattices out, and needs no other kernel.
    changes = Replay(replayer, lattices).lattices_at(1) ^ lattices
    is_still = np.asarray(~(changes & ANY_CAR).any(axis=(1, 2)))
    if is_still.any():
        is_still[is_still] = _lacks_evidence(replayer, lattices[is_still], steps, of_cars=True)
    return is_still


def _lacks_evidence(replayer: Replayer, lattices: Cells, steps: int, of_cars: bool) -> Flags:
    if not (model := _evidence_model(replayer.original.model, of_cars)):
        return np.zeros(len(lattices), bool)
    return np.asarray(
        Replay(replayer, lattices, model).record_at(np.array([steps])).moves[:, 0] == 0
    )


@lru_cache(maxsize=256)
def _evidence_model(model: Model, of_cars: bool) -> Model | None:
    """Return the model of a proof, or None if it passes a rule's limits and nothing is proved."""
    assert model.rule
    try:
        return replace(model, rule=checked_rule(_Evidence(model.rule, of_cars)))
    except InputError:
        return None
