"""Workers that are threads of this process. The kernels release the GIL."""

import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing
from typing import NamedTuple

from bml._util.arrays import Ints
from bml._util.machine import available_memory
from bml.backend.auto import Choice
from bml.backend.auto.job import Job
from bml.backend.contract import Backend, batch_length
from bml.model import Model
from bml.runs.schedule import steps_needed
from bml.sweeps import footprint
from bml.sweeps.parameters import Missing, Point
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.workers.batch import gpu_lanes
from bml.sweeps.workers.tasks import (
    Finished,
    Origin,
    Task,
    cut,
    dispatch,
    jobs_for,
    point_of,
    task_length,
)
from bml.sweeps.workers.time_limit import TimeLimit

_TASKS_PER_THREAD = 4


class Batching(NamedTuple):
    """How the instances of one point are run."""

    length: int
    """The instances in a task."""
    at_once: int
    """As many as fill the cores or the GPU, unless the lattices are too few or too large."""


def plan_batches(jobs: dict[Point, Job], backend: Backend, cores: int) -> dict[Point, Batching]:
    lengths, tasks = {}, Counter[Model]()
    for point, job in jobs.items():
        most = batch_length(backend, point.model)
        lengths[point] = task_length(job.instances, most, 1 if backend.on_gpu else cores)
        tasks[point.model] += -(-job.instances // lengths[point])
    memory, plans = available_memory(), {}
    lanes = gpu_lanes(backend) if backend.on_gpu else cores
    for point, length in lengths.items():
        spare = memory - footprint.point_memory(point, jobs[point].instances)
        fitting = spare // footprint.task_memory(point, length)
        plans[point] = Batching(length, max(1, min(lanes, tasks[point.model], fitting)))
    return plans


def sum_ensembles(backend: Backend, jobs: list[Job]) -> dict[Point, EnsembleSums]:
    """Run jobs exactly as one sweep would, but store nothing."""
    missing: Missing = {point_of(job): [range(job.instances)] for job in jobs}
    ensembles = {point: EnsembleSums.empty(point) for point in missing}

    def keep(task: Task, finished: Finished) -> None:
        ensembles[task.point] += finished.ensemble

    with closing(LocalWorkers(Choice("", backend, ""), missing, jobs[0].threads)) as workers:
        for _ in dispatch(workers, missing, keep):
            pass
    return ensembles


def run_ensemble(backend: Backend, job: Job) -> Ints:
    """The `Runner` with which a backend is timed on a sweep."""
    [ensemble] = sum_ensembles(backend, [job]).values()
    return steps_needed(ensemble.rows["settled_at"], job.steps)


class LocalWorkers:
    """Runs tasks with one backend. On a CPU, each holds as many of `cores` as it has threads."""

    def __init__(self, choice: Choice, missing: Missing, cores: int) -> None:
        self.choice = choice
        self.plans = plan_batches(jobs_for(missing, cores), choice.backend, cores)
        self._cores = gpu_lanes(choice.backend) if choice.backend.on_gpu else cores
        self._time_limit = TimeLimit(choice.backend)
        self._fractions: dict[Task, float] = {}
        self._cancelled: set[Task] = set()
        self._pool = ThreadPoolExecutor(self._cores, thread_name_prefix="bml-sweep")
        self._idle_cores = self._cores
        self._cores_freed = threading.Condition()
        self._closed = False

    def tasks(self, missing: Missing) -> Iterator[Task]:
        for point, gaps in missing.items():
            yield from cut(point, gaps, self.plans[point].length)

    def capacity(self) -> int:
        return _TASKS_PER_THREAD * self._cores

    def submit(self, task: Task) -> Future[Finished]:
        self._cancelled.discard(task)
        return self._pool.submit(self._run, task)

    def fraction_done(self, task: Task) -> float:
        return self._fractions.get(task, 0.0)

    def cancel(self, task: Task) -> None:
        """It stops at its next report; nobody waits for that."""
        self._cancelled.add(task)

    def close(self) -> None:
        """Cancel every task."""
        self._closed = True
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _run(self, task: Task) -> Finished:
        def report(fraction: float) -> None:
            if self._closed or task in self._cancelled:
                raise CancelledError
            self._fractions[task] = fraction

        backend, at_once = self.choice.backend, self.plans[task.point].at_once
        threads = 1 if backend.on_gpu else self._cores // at_once
        # Rounding the share up keeps the number of tasks within `at_once`.
        share = max(threads, self._cores // (at_once + 1) + 1)
        with self._cores_freed:
            self._cores_freed.wait_for(lambda: self._idle_cores >= share)
            self._idle_cores -= share
        try:
            ensemble = self._time_limit.run_first(task, threads, report)
        finally:
            self._fractions.pop(task, None)
            with self._cores_freed:
                self._idle_cores += share
                self._cores_freed.notify_all()
        return Finished(ensemble, Origin.of(self.choice))
