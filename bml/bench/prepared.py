"""Prepares a workload for one backend: sets its length, checks its results, and times it."""

from dataclasses import replace
from time import perf_counter, process_time

import numpy as np

from bml._util.arrays import Ints
from bml._util.checks import Size
from bml.backend.auto.job import Job
from bml.backend.auto.trial import longest_trial, one_round, without_setup
from bml.backend.contract import Backend
from bml.backend.process import BackendProcess
from bml.backend.registry import check_case, check_on_gpu
from bml.bench.checking import as_wrong_result, digest, require_equal
from bml.bench.memory import peak_memory, reset_peak_memory
from bml.bench.results import Plan, TimedRun
from bml.bench.workloads import WORKLOADS, Effort, Workload
from bml.conformance.run_cases import RunCase
from bml.model.lattice import H_CAR, V_CAR
from bml.model.model import checked_model
from bml.runs.preparation import run_one_lattice
from bml.runs.run import Run
from bml.runs.schedule import Schedule, steps_needed
from bml.runs.simulation import Simulation
from bml.sweeps.statistics.sums import shortest
from bml.sweeps.workers.local import sum_ensembles

_LATE_SPEED_UP = 4
"""The factor by which a whole relaxation may be faster than its first steps, by skipping cells."""
_MOST_ROUNDS = 64
_MOST_COMPARED_UPDATES = 2**31
_DIFFERS = "a timed run differs from the checked one in its"


class PreparedWorkload:
    """A workload that is checked and ready to time. Each timed run must give the same results."""

    def __init__(
        self, backend: Backend, workload: Workload, size: Size, threads: int, effort: Effort
    ) -> None:
        self._backend, self._workload, self._effort = backend, workload, effort
        job = one_round(backend, replace(workload.job(size, threads), every=workload.every or 2))
        with as_wrong_result():
            check_on_gpu(backend, job.model, job.instances)
        self._runner = self._run_sweep if workload.ensemble else run_one_lattice
        self._job, whole, compile_seconds = self._fit(job)
        self._run = _checked_run(backend, replace(self._job, density=workload.densities[0]))
        needed = self._run_sweep(backend, self._job) if workload.ensemble else self._run.t[-1:]
        if workload.ensemble:
            self._checked = self._ensembles
            self._setup_seconds = self._seconds(replace(self._job, steps=0))
            point, ensemble = next(iter(self._checked.items()))
            marked = self._run.d_perp[point.marks[point.marks < len(self._run.t)]]
            require_equal(f"{_DIFFERS} series", ensemble.rows["d_perp"][0, : len(marked)], marked)
        self.plan = Plan(
            instances=len(needed),
            steps=self._job.steps,
            updates=int(needed.sum()) * job.model.cells,
            whole=whole,
            compile_seconds=compile_seconds,
            digest=digest(self._run.lattice),
        )

    def time(self) -> TimedRun:
        """Time one run, or the mean of several if one is too short to time well."""
        run = self._sweep if self._workload.ensemble else self._step
        reset_peak_memory()
        began, cpu_began = perf_counter(), process_time()
        times = [run()]
        while perf_counter() < began + self._effort.sample_seconds / 2:
            times.append(run())
        cores = (process_time() - cpu_began) / (perf_counter() - began)
        seconds, transfer_seconds = np.mean(times, axis=0).tolist()
        return TimedRun(seconds, transfer_seconds, peak_memory(), cores)

    def _run_sweep(self, backend: Backend, job: Job) -> Ints:
        jobs = [replace(job, density=density) for density in self._workload.densities]
        self._ensembles = sum_ensembles(backend, jobs)
        settled_at = np.concatenate([each.rows["settled_at"] for each in self._ensembles.values()])
        return steps_needed(settled_at, job.steps)

    def _seconds(self, job: Job) -> float:
        began = perf_counter()
        self._runner(self._backend, job)
        return perf_counter() - began

    def _fit(self, job: Job) -> tuple[Job, bool, float]:
        """Resize the job to the time budget.

        Returns the new job, whether its runs reach their end, and the seconds spent compiling.
        """
        target, patience = self._effort.sample_seconds, self._effort.patience
        trial = longest_trial(self._backend, job, self._runner, target)
        hope = patience * _LATE_SPEED_UP if self._workload.ensemble else patience / 4
        if (
            not trial.whole
            and job.likely_updates * len(self._workload.densities) < trial.rate * hope
        ):
            longer = longest_trial(self._backend, job, self._runner, patience)
            trial = (
                longer._replace(compile_seconds=trial.compile_seconds) if longer.whole else trial
            )
        if not self._workload.ensemble:
            # Stepping does not stop by itself, and steps after settling are not work.
            schedule = Schedule(0, trial.updates // job.model.cells, job.every)
            [steps] = schedule.times(schedule.samples - 1, schedule.samples).tolist()
            return replace(job, steps=steps), trial.whole, trial.compile_seconds
        rounds = int(np.clip(trial.whole * target / trial.seconds, 1, _MOST_ROUNDS))
        return (
            replace(trial.job, instances=job.instances * rounds),
            trial.whole,
            trial.compile_seconds,
        )

    def _step(self) -> tuple[float, float]:
        run, start = self._run, self._job.start()
        start = replace(start, source=start.lattices())
        began = perf_counter()
        batch, _ = self._backend.start_batch(start, self._job.threads)
        loaded = perf_counter()
        if self._workload.every:
            counts = np.concatenate(batch.record_at(run.t[1:]))
            seconds = perf_counter() - loaded
            checked = run.d_parallel[1:], run.d_perp[1:], np.diff(run.moves)
            require_equal(f"{_DIFFERS} series", counts, checked)
        else:
            batch.advance(self._job.steps)
            advanced = perf_counter()
            # A measurement has to wait for any work still queued on the device. What the first
            # takes beyond the second is that wait.
            np.concatenate(batch.record_at(np.array([0])))
            synchronised = perf_counter()
            np.concatenate(batch.record_at(np.array([0])))
            wait = (synchronised - advanced) - (perf_counter() - synchronised)
            seconds = advanced - loaded + max(0.0, wait)
        fetching = perf_counter()
        end = batch.lattices()[0]
        transfers = (loaded - began) + (perf_counter() - fetching)
        require_equal(f"{_DIFFERS} last lattice", end, run.lattice)
        return seconds, transfers

    def _sweep(self) -> tuple[float, float]:
        seconds, setup = self._seconds(self._job), self._setup_seconds
        for point, checked in self._checked.items():
            found = self._ensembles[point]
            require_equal(f"{_DIFFERS} series", shortest(found.sums), shortest(checked.sums))
        return seconds if self.plan.whole else without_setup(seconds, setup), setup


def _checked_run(backend: Backend, job: Job) -> Run:
    """Run the job's first lattice, after comparing as much of that run as a standard can afford."""
    start = job.start()
    case = RunCase(lattices=start, duration=job.steps, every=job.every, threads=job.threads)
    affordable = max(2, _MOST_COMPARED_UPDATES // job.model.cells)
    with as_wrong_result():
        check_case(backend, case.cut_short(min(job.steps, affordable)))
    run = Simulation(case.prepared(backend, start)).finish()
    ends = start.lattices()[0], run.lattice
    for car, axis, line in (H_CAR, 1, "row"), (V_CAR, 0, "column"):
        before, after = (np.count_nonzero(cells == car, axis=axis) for cells in ends)
        require_equal(f"a {line} of the last lattice has lost or gained cars", after, before)
    return run


class TimedBackend(BackendProcess):
    """A backend in a child process, which prepares a workload and then times it on request."""

    def prepare(
        self, workload: str, size: Size, threads: int, effort: Effort, timeout: float
    ) -> Plan | None:
        return self.call(timeout, _prepare, WORKLOADS[workload], size, threads, effort)

    def time(self, timeout: float) -> TimedRun:
        return self.call(timeout, _time)


_prepared: list[PreparedWorkload] = []


def _prepare(
    backend: Backend, workload: Workload, size: Size, threads: int, effort: Effort
) -> Plan | None:
    _prepared.clear()  # Free the last one first.
    if not backend.supports_model(checked_model(size)):
        return None
    _prepared.append(PreparedWorkload(backend, workload, size, threads, effort))
    return _prepared[0].plan


def _time(backend: Backend) -> TimedRun:
    return _prepared[0].time()
