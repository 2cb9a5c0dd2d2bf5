from dataclasses import replace

import numpy as np
import pytest

import bml
from bml.backend.auto.job import Job
from bml.backend.auto.trial import longest_trial
from bml.backend.numpy_backend import NumpyBackend
from bml.backend.process import WrongResultError
from bml.bench.memory import peak_memory, reset_peak_memory
from bml.bench.prepared import PreparedWorkload
from bml.bench.workloads import WORKLOADS
from bml.sweeps.workers.local import run_ensemble
from tests.bench import doubles
from tests.bench.samples import BRIEF

PATIENT = replace(BRIEF, patience=1000)


def spec_run(size, density, steps, instance=0):
    return bml.simulate(
        bml.random_lattice(size, density, instance=instance), steps, backend="numpy"
    )


@pytest.mark.parametrize("threads", [1, 2])
def test_an_ensemble_counts_each_instance_up_to_where_it_settles(threads):
    runs = [spec_run(12, 0.25, 200, instance) for instance in range(7)]
    assert {run.settled_at is None for run in runs} == {True, False}
    job = Job(bml.Model.square(12), 7, 200, 2, threads, 0.25)
    trial = longest_trial(NumpyBackend(), job, run_ensemble, seconds=1000)
    assert trial.whole
    assert trial.updates == 12**2 * sum(run.t[-1] for run in runs)


@pytest.mark.parametrize("workload", ["bare", "measured"])
def test_stepping_stops_where_the_run_settles(workload):
    dilute = replace(WORKLOADS[workload], densities=(0.1,))
    settled_at = spec_run(16, 0.1, 2048).settled_at
    case = PreparedWorkload(NumpyBackend(), dilute, 16, 1, PATIENT)
    assert (case.plan.steps, case.plan.updates) == (settled_at, 16**2 * settled_at)
    assert case.plan.whole
    assert case.time().seconds > 0


@pytest.mark.slow
@pytest.mark.parametrize("workload", WORKLOADS)
def test_a_slow_backend_gets_a_shorter_run(workload):
    case = PreparedWorkload(NumpyBackend(), WORKLOADS[workload], 512, 1, BRIEF)
    assert not case.plan.whole
    assert case.plan.steps < 2048
    assert case.plan.updates == case.plan.instances * case.plan.steps * 512**2
    assert case.time().transfer_seconds > 0


@pytest.mark.parametrize("workload", WORKLOADS)
def test_wrong_counts_are_caught_before_timing(workload):
    with pytest.raises(WrongResultError, match="at step 0, d_perp"):
        PreparedWorkload(doubles.Miscounts(), WORKLOADS[workload], doubles.TROUBLE, 1, BRIEF)


def test_skipped_steps_are_caught_in_the_timed_run():
    case = PreparedWorkload(doubles.SkipsSteps(), WORKLOADS["bare"], doubles.TROUBLE, 1, BRIEF)
    with pytest.raises(WrongResultError, match="last lattice"):
        case.time()


def test_work_left_queued_on_a_device_is_timed():
    backend = doubles.Defers()
    case = PreparedWorkload(backend, WORKLOADS["bare"], 512, 1, replace(BRIEF, sample_seconds=0))
    assert max(case.time().seconds for _ in range(3)) > 0.04


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda batch, counts: counts.moves.put(0, 0), "moves differs"),
        (lambda batch, counts: counts.d_parallel.put(-1, 0), "d_parallel differs"),
        (lambda batch, counts: batch.H.put(np.flatnonzero(batch.H)[0], 0), "differs"),
    ],
)
def test_a_fault_late_in_the_run_is_caught(fault, message):
    with pytest.raises(WrongResultError, match=message):
        PreparedWorkload(doubles.WrongLate(fault), WORKLOADS["measured"], 32, 1, PATIENT)


@pytest.mark.parametrize(("species", "message"), [("H", "a row"), ("V", "a column")])
def test_cars_lost_after_the_compared_steps_are_caught(monkeypatch, species, message):
    def lose_a_car(batch, counts):
        cars = getattr(batch, species)
        cars.put(np.flatnonzero(cars)[:1], 0)

    monkeypatch.setattr("bml.bench.prepared._MOST_COMPARED_UPDATES", 0)
    with pytest.raises(WrongResultError, match=message):
        PreparedWorkload(doubles.WrongLate(lose_a_car), WORKLOADS["measured"], 32, 1, PATIENT)


def test_peak_memory_remembers_what_was_freed():
    reset_peak_memory()
    np.ones(2**27, np.uint8)
    assert peak_memory() > 2**27
