"""Workers that are threads of this process. The kernels release the GIL."""

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from dataclasses import dataclass

from bml.auto import Choice, choose_backend
from bml.machine import available_memory
from bml.sweeps import footprint
from bml.sweeps.measure import measure
from bml.sweeps.parameters import Point
from bml.sweeps.tasks import Finished, Missing, Origin, Task, cut, job_for, task_length

log = logging.getLogger("bml")

_TASKS_PER_THREAD = 4


@dataclass(frozen=True)
class Plan:
    """How the missing instances of one point are to be run."""

    choice: Choice
    instances: int
    task_length: int


def plan_points(missing: Missing, backend: str, cores: int) -> dict[Point, Plan]:
    plans = {}
    for point, gaps in missing.items():
        instances = sum(map(len, gaps))
        choice = choose_backend(backend, job_for(point, instances, cores))
        sharers = 1 if choice.backend.on_gpu else cores
        length = task_length(instances, choice.backend.batch_size(point.size), sharers)
        plans[point] = Plan(choice, instances, length)
    return plans


def tasks_at_once(plans: dict[Point, Plan], cores: int) -> dict[Point, int]:
    """One for each core, unless the lattices of that size are too few or too large."""
    memory = available_memory()
    tasks_of_size = dict.fromkeys((point.size for point in plans), 0)
    for point, plan in plans.items():
        tasks_of_size[point.size] += -(-plan.instances // plan.task_length)
    at_once = {}
    for point, plan in plans.items():
        spare = memory - footprint.point_memory(point, plan.instances)
        fitting = spare // footprint.task_memory(point, plan.task_length)
        at_once[point] = max(1, min(cores, tasks_of_size[point.size], fitting))
    return at_once


class LocalWorkers:
    """Shares out `cores`: each running task holds as many as it has threads."""

    def __init__(self, backend: str, cores: int) -> None:
        self._backend = backend
        self._cores = cores
        self._plans: dict[Point, Plan] = {}
        self._at_once: dict[Point, int] = {}
        self._fractions: dict[Task, float] = {}
        self._pool = ThreadPoolExecutor(cores, thread_name_prefix="bml-sweep")
        self._idle_cores = cores
        self._cores_freed = threading.Condition()
        self._closed = False

    def tasks(self, missing: Missing) -> Iterator[Task]:
        self._plans = plan_points(missing, self._backend, self._cores)
        self._at_once = tasks_at_once(self._plans, self._cores)
        choices = {(p.size, plan.choice.name): plan.choice for p, plan in self._plans.items()}
        for (size, _), choice in choices.items():
            log.info("L = %d runs with %s", size, Origin.of(choice))
        for point, gaps in missing.items():
            yield from cut(point, gaps, self._plans[point].task_length)

    def capacity(self) -> int:
        return _TASKS_PER_THREAD * self._cores

    def submit(self, task: Task) -> Future[Finished]:
        return self._pool.submit(self._run, task)

    def fraction_done(self, task: Task) -> float:
        return self._fractions.get(task, 0.0)

    def close(self) -> None:
        """Running tasks stop at their next report; nobody waits for that."""
        self._closed = True
        self._pool.shutdown(wait=False, cancel_futures=True)

    def _run(self, task: Task) -> Finished:
        def report(fraction: float) -> None:
            if self._closed:
                raise CancelledError
            self._fractions[task] = fraction

        choice, at_once = self._plans[task.point].choice, self._at_once[task.point]
        threads = self._cores // at_once
        # Rounding the share up keeps the number of tasks within `at_once`.
        share = max(threads, self._cores // (at_once + 1) + 1)
        with self._cores_freed:
            self._cores_freed.wait_for(lambda: self._idle_cores >= share)
            self._idle_cores -= share
        try:
            tally = measure(choice.backend, task.point, task.instances, threads, report)
        finally:
            self._fractions.pop(task, None)
            with self._cores_freed:
                self._idle_cores += share
                self._cores_freed.notify_all()
        return Finished(tally, Origin.of(choice))
