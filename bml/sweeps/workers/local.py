"""The workers of this machine.

A sweep begins in threads, which compile the kernels and show how long the rest will take. If that
is long, the threads go on by passing their tasks to processes.
"""

import logging
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from time import monotonic

from bml._util.arrays import Ints
from bml.backend.auto import Choice, choose_devices
from bml.backend.auto.job import Job
from bml.backend.contract import Backend
from bml.runs.schedule import steps_needed
from bml.sweeps.parameters import Missing, Point
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.workers.batch import gpu_lanes
from bml.sweeps.workers.dispatch import Dispatch
from bml.sweeps.workers.forecast import Forecast
from bml.sweeps.workers.planning import count_processes, is_long_sweep, plan_batches, share_cores
from bml.sweeps.workers.processes import WorkerProcesses
from bml.sweeps.workers.runner import TaskRunner
from bml.sweeps.workers.tasks import Finished, Keep, Origin, Task, jobs_for, point_of

log = logging.getLogger("bml")

UNNAMED = ""
"""Stands for the name of a backend that no other process could open."""
_SECONDS_PER_TASK = 0.5
"""Passing a task to a process takes a small part of this, and a killed worker loses little."""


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


def sum_ensembles(backend: Backend, jobs: list[Job]) -> dict[Point, EnsembleSums]:
    """Run jobs exactly as one sweep would, but store nothing."""
    missing: Missing = {point_of(job): [range(job.instances)] for job in jobs}
    ensembles = {point: EnsembleSums.empty(point) for point in missing}

    def keep(task: Task, finished: Finished) -> None:
        ensembles[task.point] += finished.ensemble

    for _ in run_on([Choice(UNNAMED, backend, "")], jobs[0].threads, missing, keep):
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
        self._jobs = jobs_for(missing, cores)
        self._plans = plan_batches(self._jobs, choice.backend, cores)
        self._cores = gpu_lanes(choice.backend) if choice.backend.on_gpu else cores
        self._runner, self._forecast = TaskRunner(choice.backend), Forecast(self._jobs, self._cores)
        self._processes: WorkerProcesses | None = None
        self._may_use_processes = choice.name != UNNAMED and not choice.backend.emulated
        self._fractions: dict[Task, float] = {}
        self._cancelled: set[Task] = set()
        self._pool = ThreadPoolExecutor(self._cores, thread_name_prefix="bml-sweep")
        self._idle_cores = self._cores
        self._changed = threading.Condition()
        self._closed = False

    def __str__(self) -> str:
        return f"{self.choice.name} on {self.choice.backend.device}"

    def lanes(self, point: Point) -> int:
        return self._plans[point].at_once

    def first_task(self, offered: Task) -> Task:
        length, batches = self._plans[offered.point].length, 1
        if self._processes and (each := self._forecast.seconds_per_instance(offered.point)):
            # Tasks shrink towards the end, so that all lanes finish together.
            share = self._forecast.seconds_left / (2 * self.tasks_per_lane * self._cores)
            batches = max(1, int(min(_SECONDS_PER_TASK, share) / (each * length)))
        return offered.split(batches * length)[0]

    def submit(self, task: Task) -> Future[Finished]:
        self._cancelled.discard(task)
        return self._pool.submit(self._run, task)

    def fraction_done(self, task: Task) -> float:
        return self._fractions.get(task, 0.0)

    def cancel(self, task: Task) -> None:
        self._cancelled.add(task)

    def close(self) -> None:
        """Cancel every task."""
        with self._changed:
            self._closed = True
        self._pool.shutdown(wait=False, cancel_futures=True)
        if self._processes:
            self._processes.close()

    def _run(self, task: Task) -> Finished:
        backend, at_once = self.choice.backend, self._plans[task.point].at_once
        threads = 1 if backend.on_gpu else self._cores // at_once
        # Rounding the share up keeps the number of tasks within `at_once`.
        share = max(threads, self._cores // (at_once + 1) + 1)
        with self._changed:
            self._changed.wait_for(lambda: self._idle_cores >= share)
            self._idle_cores -= share
        try:
            ensemble, seconds = self._compute(task, threads)
            with self._changed:
                self._forecast.learn(task.point, len(ensemble), seconds * threads)
                self._start_processes_if_long(task)
        finally:
            self._fractions.pop(task, None)
            with self._changed:
                self._idle_cores += share
                self._changed.notify_all()
        return Finished(ensemble, Origin.of(self.choice))

    def _compute(self, task: Task, threads: int) -> tuple[EnsembleSums, float]:
        def report(fraction: float) -> None:
            if self._closed or task in self._cancelled:
                raise CancelledError
            self._fractions[task] = fraction

        if processes := self._processes:
            # A card works on while its process starts. The cores are needed for starting theirs.
            timeout = 0 if self.choice.backend.on_gpu else None
            if processes.have_started.wait(timeout) and processes.are_usable:
                report(0)
                return processes.run(task, threads, 2 * _SECONDS_PER_TASK, report)
        began = monotonic()
        return self._runner.run(task, threads, _SECONDS_PER_TASK, report), monotonic() - began

    def _start_processes_if_long(self, task: Task) -> None:
        is_long = is_long_sweep(self._forecast.seconds_left, self._cores)
        if is_long and self._may_use_processes and not self._closed:
            self._may_use_processes = False
            if count := count_processes(self._jobs, self._plans, self.choice.backend, self._cores):
                log.debug("Starting %d processes for %s", count, self)
                lanes = self._cores if self.choice.backend.on_gpu else 1
                self._processes = WorkerProcesses(self.choice.name, count, lanes, task)
