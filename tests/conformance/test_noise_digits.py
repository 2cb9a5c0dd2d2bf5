"""The cases noise-digit-* pin every binary digit of a cell's random number."""

import numpy as np
import pytest

from bml.backend.checking.compare import first_difference
from bml.backend.numpy_backend import NumpyBackend
from bml.conformance.catalogue import all_cases
from bml.conformance.suite import check
from tests.batches import record
from tests.conformance.digits import FaultyNoise, cuts_after, stuck

CASES = [case for case in all_cases() if case.name.startswith("noise-digit-")]
both = pytest.mark.parametrize("parameter", ["skip", "turn"])


def test_the_least_change_of_the_chance_decides_whether_the_car_moves():
    moves = {
        case.name: record(NumpyBackend().start_batch(case.start(), 1)[0], 1, 1).moves.item()
        for case in CASES
    }
    assert len(moves) == 8
    assert moves == {name: name.endswith("-none") for name in moves}
    chances = np.array([sum(case.parameters.values()) for case in CASES]) * 2**32
    assert (chances[1::2] - chances[::2]).tolist() == [1] * 4


@both
def test_stopping_after_any_digit_fails_and_so_does_any_stuck_digit(parameter):
    cases = [case for case in CASES if parameter in case.parameters]
    expected = [list(case.observe(NumpyBackend())) for case in cases]

    def passes(has_event):
        found = (case.observe(FaultyNoise(parameter, has_event)) for case in cases)
        return not any(map(first_difference, found, expected))

    assert passes(np.less)
    assert not passes(np.less_equal)
    faults = {(d, how): f for d in range(32) for how, f in (cuts_after(d) | stuck(d)).items()}
    assert [name for name, fault in faults.items() if passes(fault)] == []


@both
def test_the_suite_names_the_case(parameter):
    faulty = FaultyNoise(parameter, cuts_after(20)["undecided cells have no event"])
    report = check(["cut"], case_patterns=["noise-digit-*"], stand_ins={"cut": faulty})
    assert f"cut fails noise-digit-{parameter}-small-event" in report.problems()[0]
