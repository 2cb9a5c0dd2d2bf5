"""`numba-cpu` tests each engine that a job may use, and no other."""

import pytest

import bml
from bml_backends.numba_cpu.dense import waves
from bml_backends.numba_cpu.rows import epochs as row_epochs
from bml_backends.numba_cpu.sparse import epochs

JOBS = {"small": (64, "numba-cpu"), "large": (256, "numba-cpu"), "rectangle": ((5, 9), "numba-cpu")}
JOBS["large and dense"] = 256, "numba-cpu:dense"


def miscounting(kernel, totals_in):
    def wrong(*arguments):
        result = kernel(*arguments)
        totals_in(arguments)[0] += 1
        return result

    return wrong


def refused_jobs():
    refusals = {}
    for job, (size, backend) in JOBS.items():
        try:
            bml.simulate(bml.random_lattice(size, 0.3), 2, backend=backend)
        except bml.BackendUnavailableError as error:
            refusals[job] = str(error)
    assert all("d_parallel differs from the spec" in message for message in refusals.values())
    return set(refusals)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("engine", "jobs"), [(waves, {"small", "large", "large and dense"}), (epochs, {"large"})]
)
def test_a_wrong_engine_for_squares_is_refused(monkeypatch, engine, jobs):
    wrong = miscounting(engine.advance, lambda arguments: arguments[3].totals)
    monkeypatch.setattr(engine, "advance", wrong)
    assert refused_jobs() == jobs


def test_a_wrong_row_engine_is_refused(monkeypatch):
    wrong = miscounting(row_epochs.advance, lambda arguments: arguments[1].totals[0])
    monkeypatch.setattr(row_epochs, "advance", wrong)
    assert refused_jobs() == {"rectangle"}
