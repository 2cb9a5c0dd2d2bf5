"""Runs a sweep's tasks on this machine.

A sweep begins in threads, which compile the kernels and measure how long the rest will take. If the
rest is long, the threads pass their tasks on to worker processes.
"""

import logging
import pickle
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from time import monotonic

import numpy as np

from bml.backend.auto import Choice, choose_devices
from bml.backend.auto.job import Job, Work
from bml.backend.checking.case import Observation
from bml.backend.contract import Backend
from bml.backend.registry import get_backend_for
from bml.model.model import kernel_family
from bml.runs.schedule import steps_needed
from bml.sweeps.observers import NO_OBSERVERS
from bml.sweeps.parameters import Missing, Point
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.workers.batch import run_batch
from bml.sweeps.workers.dispatch import Dispatch
from bml.sweeps.workers.forecast import Forecast
from bml.sweeps.workers.parcels import OtherCodeError
from bml.sweeps.workers.planning import count_processes, is_long_sweep, plan_batches, share_cores
from bml.sweeps.workers.processes import WorkerProcesses
from bml.sweeps.workers.runner import TaskRunner
from bml.sweeps.workers.tasks import Finished, Keep, Origin, Task, jobs_for, point_of

log = logging.getLogger("bml")

UNNAMED = ""
"""The name given to a backend object that worker processes cannot look up, so none are used."""
_SECONDS_PER_TASK = 0.5
"""The target duration of a task: long compared with sending it, but little to lose in a crash."""


def run_locally(
    backend: str, cores: int, missing: Missing, keep: Keep
) -> Generator[float, None, None]:
    """Run the missing work on this machine, pass results to `keep`, and yield the fraction done."""
    if jobs := list(jobs_for(missing, cores).values()):
        for choice in (choices := choose_devices(backend, jobs, run_ensemble)):
            log.info("Running with %s", Origin.of(choice))
            relaxing = (p for p in missing if p.relax)
            work = ((p.models[-1], sum(map(len, missing[p]))) for p in relaxing)
            get_backend_for(choice.name, work)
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


def run_ensemble(backend: Backend, job: Job, densities: Sequence[float] = ()) -> Work:
    """Run a job as a sweep would, at its own density or at `densities`. This is a `Runner`."""
    points = [point_of(replace(job, density=density)) for density in densities or [job.density]]
    ensembles = {point: EnsembleSums.empty(point) for point in points}

    def keep(task: Task, finished: Finished) -> None:
        ensembles[task.point] += finished.ensemble

    missing: Missing = {point: [range(job.instances)] for point in points}
    for _ in run_on([Choice(UNNAMED, backend, "")], job.threads, missing, keep):
        pass
    observations = []
    for point, ensemble in ensembles.items():
        first, end = ensemble.rows[:1], np.array([job.steps])
        observations.append(
            Observation("d_perp", point.schedule.time_of(point.marks), first["d_perp"])
        )
        for name in "outcome", "settled_at", "final_velocity":
            observations.append(Observation(name, end, first[name][:, np.newaxis]))
    settled_at = np.concatenate([ensemble.rows["settled_at"] for ensemble in ensembles.values()])
    return Work(steps_needed(settled_at, job.steps), observations)


class LocalWorkers:
    """Runs tasks on one backend of this machine, sharing `cores` among the running tasks."""

    queue_depth = 4

    def __init__(self, choice: Choice, missing: Missing, cores: int) -> None:
        self.choice = choice
        self._jobs = jobs_for(missing, cores)
        self._plans = plan_batches(self._jobs, choice.backend, cores)
        self._cores = choice.backend.batches_at_once if choice.backend.on_gpu else cores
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

    def tasks_at_once(self, point: Point) -> int:
        return self._plans[point].at_once

    def first_task(self, offered: Task) -> Task:
        length, batches = self._plans[offered.point].length, 1
        if self._processes and (each := self._forecast.seconds_per_instance(offered.point)):
            # Tasks shrink towards the end, so that all cores finish together.
            share = self._forecast.seconds_left / (2 * self.queue_depth * self._cores)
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
        """Cancel every task, and stop the threads and the worker processes."""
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
                try:
                    return processes.run(task, threads, 2 * _SECONDS_PER_TASK, report)
                except OtherCodeError as error:
                    processes.give_up(error)
        began = monotonic()
        return self._runner.run(task, threads, _SECONDS_PER_TASK, report), monotonic() - began

    def _start_processes_if_long(self, task: Task) -> None:
        is_long = is_long_sweep(self._forecast.seconds_left, self._cores)
        if is_long and self._may_use_processes and not self._closed:
            self._may_use_processes = False
            if count := count_processes(self._jobs, self._plans, self.choice.backend):
                log.debug("Starting %d processes for %s", count, self)
                channels = self._cores if self.choice.backend.on_gpu else 1
                compile_all = partial(self._compile_all, count)
                self._processes = WorkerProcesses(
                    self.choice.name, count, channels, task, compile_all
                )

    def _compile_all(self, processes: int) -> bool:
        """Compile the kernels for the workers, and return whether `processes` fit in memory."""

        def stop_if_closed(*progress: object) -> None:
            if self._closed:
                raise CancelledError

        pickle.dumps(list(self._jobs))  # This fails if a user's code cannot be sent.
        if (backend := self.choice.backend).on_gpu:  # A card has only one process.
            return True
        for point in {kernel_family(point.model): point for point in self._jobs}.values():
            short = replace(point, steps=min(point.steps, 2), stalls=0, observers=NO_OBSERVERS)
            run_batch(backend, short, range(1), 1, stop_if_closed)
        return count_processes(self._jobs, self._plans, backend) >= processes
