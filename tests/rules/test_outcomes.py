"""Jams and periods under a rule, against a plain search through every state of the run."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

import bml
from bml import rules
from bml.model.array_planes import step_arrays


@dataclass(frozen=True)
class Blinking(rules.Standard):
    """The paper's rule, with a counter that repeats only after eight steps."""

    layers = ("one", "two", "four")

    def step(self, grid, t):
        grid.four, grid.two = grid.four ^ grid.one & grid.two, grid.two ^ grid.one
        grid.one = ~grid.one
        return super().step(grid, t)


def future_of(run):
    """Return the outcome and the period, by running until a state repeats or a sample matters."""
    rule, cells, seen, matters = run.model.rule, np.array([run.lattice]), [], []

    def sample(bits, chance, stream):
        matters.append(0 < chance < 1 and bits.any())
        return bits & bool(chance)

    while not seen or len(seen) % math.lcm(2, rule.period) or (cells != seen[0]).any():
        seen.append(cells)
        cells, _ = step_arrays(rule, cells, run.time + len(seen) - 1, sample)
        if any(matters) or len(seen) > 400:
            return "unsettled", None
    is_jam = all(((each ^ cells) & 3 == 0).all() for each in seen)
    return ("jammed", None) if is_jam else ("unsettled", len(seen))


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        (rules.SlowToStart(0.5), ["jammed", "periodic"]),
        (rules.SlowToStart(1), ["jammed", "periodic"]),
        (rules.LightPeriod(6), ["jammed", "periodic"]),
        (rules.FaultyLights(0.5), ["jammed", "periodic", "unsettled"]),
        (rules.NagelSchreckenberg(5, 0), ["periodic"]),
        (rules.NagelSchreckenberg(2, 0.001), ["unsettled"]),
        (Blinking(), ["jammed", "periodic"]),
    ],
    ids=str,
)
def test_outcomes_and_periods(rule, expected):
    result = bml.sweep(6, [0.08, 0.3, 0.85], 6, cycles=250, every="log", rules=rule)
    kinds = set()
    for row in result.runs().itertuples():
        run = result.run(6, row.density, row.instance)
        assert (run.outcome, run.period) == future_of(run)
        assert (row.outcome, np.nan_to_num(row.period)) == (run.outcome, run.period or 0)
        kinds.add("periodic" if run.period else run.outcome)
    assert kinds >= set(expected)
    assert result.summary.filter(regex="^free_flow").isna().all(axis=None)


def test_a_jam_of_the_last_steps_is_found():
    for lattice, rule, outcome in [
        ([[5, 5]], rules.SlowToStart(0.5), "jammed"),
        ([[5, 0]], rules.SlowToStart(1 - 1e-6), "unsettled"),
        ([[1, 0]], rules.LightPeriod(2), "unsettled"),
    ]:
        assert bml.simulate(lattice, 0, rule=rule).outcome == outcome


def test_cars_that_drive_once_round_in_a_green_phase_are_not_jammed():
    run = bml.simulate(bml.random_lattice(32, 0.01), cycles=100, rule=rules.LightPeriod(32))
    assert (run.outcome, run.period) == ("unsettled", 64)
    assert run.period_velocity == run.final_velocity > 0.5
