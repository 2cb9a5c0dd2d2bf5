"""Workers that are threads of this process. The kernels release the GIL."""

import logging
import threading
from collections import Counter
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from typing import NamedTuple

from bml._util.arrays import Ints
from bml._util.machine import available_memory
from bml.backend.auto import Choice, choose_devices
from bml.backend.auto.job import Job
from bml.backend.contract import Backend, batch_length
from bml.model import Model
from bml.runs.schedule import steps_needed
from bml.sweeps import footprint
from bml.sweeps.parameters import Missing, Point
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.workers.batch import gpu_lanes
from bml.sweeps.workers.dispatch import Dispatch
from bml.sweeps.workers.tasks import Finished, Keep, Origin, Task, jobs_for, point_of, task_length
from bml.sweeps.workers.time_limit import TimeLimit

log = logging.getLogger("bml")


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


def run_locally(
    backend: str, cores: int, missing: Missing, keep: Keep
) -> Generator[float, None, None]:
    """The `Dispatcher` for this machine."""
    if jobs := list(jobs_for(missing, cores).values()):
        for choice in (choices := choose_devices(backend, jobs, run_ensemble)):
            log.info("Running with %s", Origin.of(choice))
        yield from run_on(choices, cores, missing, keep)


def run_on(
    choices: Sequence[Choice], cores: int, missing: Missing, keep: Keep
) -> Generator[float, None, None]:
    with ExitStack() as stack:
        devices = [
            stack.enter_context(closing(LocalWorkers(choice, missing, share)))
            for choice, share in zip(choices, share_cores(choices, cores), strict=True)
        ]
        yield from Dispatch(devices, missing).run(keep)


def share_cores(choices: Sequence[Choice], cores: int) -> list[int]:
    """Each GPU needs a core to feed it, and the backends on the CPU divide the rest."""
    cards = sum(choice.backend.on_gpu for choice in choices)
    each = max(1, (cores - cards) // max(1, len(choices) - cards))
    return [1 if choice.backend.on_gpu else each for choice in choices]


def sum_ensembles(backend: Backend, jobs: list[Job]) -> dict[Point, EnsembleSums]:
    """Run jobs exactly as one sweep would, but store nothing."""
    missing: Missing = {point_of(job): [range(job.instances)] for job in jobs}
    ensembles = {point: EnsembleSums.empty(point) for point in missing}

    def keep(task: Task, finished: Finished) -> None:
        ensembles[task.point] += finished.ensemble

    for _ in run_on([Choice("", backend, "")], jobs[0].threads, missing, keep):
        pass
    return ensembles


def run_ensemble(backend: Backend, job: Job) -> Ints:
    """The `Runner` with which a backend is timed on a sweep."""
    [ensemble] = sum_ensembles(backend, [job]).values()
    return steps_needed(ensemble.rows["settled_at"], job.steps)


class LocalWorkers:
    """Runs tasks with one backend. On a CPU, each holds as many of `cores` as it has threads."""

    tasks_per_lane = 4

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

    def __str__(self) -> str:
        return f"{self.choice.name} on {self.choice.backend.device}"

    def lanes(self, point: Point) -> int:
        return self.plans[point].at_once

    def first_task(self, offered: Task) -> Task:
        return offered.split(self.plans[offered.point].length)[0]

    def submit(self, task: Task) -> Future[Finished]:
        self._cancelled.discard(task)
        return self._pool.submit(self._run, task)

    def fraction_done(self, task: Task) -> float:
        return self._fractions.get(task, 0.0)

    def cancel(self, task: Task) -> None:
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
