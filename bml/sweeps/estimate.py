"""The dry run, which estimates a sweep's time, memory and disk without changing its folder."""

import logging
import math
import tracemalloc
from collections import defaultdict
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import replace
from functools import partial
from statistics import harmonic_mean
from time import monotonic, perf_counter
from typing import Any, NamedTuple

import numpy as np

from bml._util.errors import InputValueError
from bml._util.machine import usable_cores
from bml.backend.auto import (
    Choice,
    Job,
    choose_backend,
    choose_devices,
    the_chooser,
)
from bml.backend.auto.chooser import DEFAULT
from bml.backend.auto.results import Result
from bml.backend.auto.timings import Timings
from bml.backend.contract import Backend
from bml.backend.registry import AUTO
from bml.model.model import model_labels
from bml.model.parameters import OPTIONAL_AXES, among, as_columns
from bml.sweeps import footprint
from bml.sweeps.driver import local_cores, suggest_faster_settings
from bml.sweeps.observers import NO_OBSERVERS
from bml.sweeps.parameters import Missing, Point, Request
from bml.sweeps.statistics.observed import ObservedValues
from bml.sweeps.storage.extension import Extension
from bml.sweeps.storage.folder import Folder
from bml.sweeps.storage.stores import FolderStore, MemoryStore
from bml.sweeps.workers.batch import run_batch
from bml.sweeps.workers.local import run_ensemble
from bml.sweeps.workers.planning import count_processes, is_long_sweep, plan_batches, share_cores
from bml.sweeps.workers.tasks import jobs_for

log = logging.getLogger("bml")

_MOST_TIMING_SECONDS = 24
_TRIAL_RUNS, _TRIAL_STALLS, _TRIAL_SECONDS = 3, 1000, 0.3


def estimate(
    request: Request,
    folder: Folder | None,
    backend: str,
    workers: int | None,
    elsewhere: "OtherMachine | None" = None,
) -> list[dict[str, Any]]:
    """Return the estimated time, and upper bounds of memory and disk, for each unfinished point."""
    deadline = monotonic() + _MOST_TIMING_SECONDS
    if elsewhere:
        cores = local_cores(AUTO, workers or elsewhere.threads)
    else:
        footprint.require_room(request, runs_here=True)
        cores = local_cores(backend, workers)
    request = folder.continuing(request) if folder else request
    suggest_faster_settings(request, folder)
    if not (jobs := jobs_for(_missing(request, folder), cores)):
        return []
    real_cores = min(cores, elsewhere.cores if elsewhere else usable_cores())
    if real_cores < cores:
        log.warning("The machine has %d cores, so more workers will be no faster.", real_cores)
    timed = [replace(job, threads=real_cores) for job in jobs.values()]
    if elsewhere:
        name, seconds = elsewhere.fastest(backend, timed)
        # Batches are sized as on this machine's CPU, as its backend may not run here.
        choices = [choose_backend(AUTO, [replace(job, steps=0) for job in timed], run_ensemble)]
        choices = [choices[0]._replace(name=name, reason="as timed in the file")]
    else:
        choices, seconds = _seconds_here(backend, timed, deadline)
    devices = list(zip(choices, share_cores(choices, cores), strict=True))
    plans = [plan_batches(jobs, choice.backend, share) for choice, share in devices]

    times = dict(zip(jobs, seconds, strict=True))
    for point, chains in _avalanche_seconds(jobs, choices[-1].backend, real_cores).items():
        times[point] += chains
    shapes = {point.model.shape: point for point in jobs}
    costs = {shape: _cost_of_observing(point) for shape, point in shapes.items()}
    for point, job in jobs.items():  # A user's function may hold the GIL.
        times[point] += job.instances * costs[point.model.shape].seconds

    def memory(point: Point) -> int:
        stored, working, _ = costs[point.model.shape]
        tasks = (plan[point] for plan in plans)
        return footprint.point_memory(point, jobs[point].instances, stored) + sum(
            at_once * (working + footprint.task_memory(point, length, stored))
            for length, at_once in tasks
        )

    processes = sum(
        count_processes(jobs, plan, choice.backend)
        for (choice, share), plan in zip(devices, plans, strict=True)
        # The sweep judges its length for itself, so this leaves a margin.
        if is_long_sweep(2 * share * sum(times.values()), share)
    )
    return [
        {
            "size": point.model.size,
            "density": point.density,
            "instances": job.instances,
            "backend": ",".join(choice.name for choice in choices),
            "reason": choices[0].reason,
            "seconds": times[point],
            "memory_bytes": footprint.PROGRAM_MEMORY
            + processes * footprint.WORKER_MEMORY
            + memory(point),
            "disk_bytes": footprint.point_disk(
                point, job.instances, costs[point.model.shape].stored
            ),
            **model_labels(point.model),
            **as_columns(among(OPTIONAL_AXES, point.values)),
        }
        for point, job in jobs.items()
    ]


def _seconds_here(
    backend: str, jobs: list[Job], deadline: float
) -> tuple[list[Choice], list[float]]:
    """Return the devices that would share the jobs, and the seconds of each job on them all."""
    chooser = the_chooser()
    if backend == AUTO:  # Its time matters more than the search for a faster backend.
        chooser.estimate_seconds(DEFAULT, jobs, run_ensemble, deadline)
    choices = choose_devices(backend, jobs, run_ensemble, deadline)
    alone = []
    for choice, cores in zip(choices, share_cores(choices, jobs[0].threads), strict=True):
        own = [replace(job, threads=cores) for job in jobs]
        alone.append(chooser.estimate_seconds(choice.name, own, run_ensemble, deadline))
        if not all(chooser.cache.timings.nearest(choice.name, x.category) for x in own if x.steps):
            log.warning("%s was not timed on all points, so their times are a guess.", choice.name)
    return choices, [harmonic_mean(each) / len(each) for each in zip(*alone, strict=True)]


class OtherMachine(NamedTuple):
    """The timings of the backends in a stored benchmark, made with `threads` of its `cores`."""

    timings: Timings
    threads: int
    cores: int

    def fastest(self, backend: str, jobs: list[Job]) -> tuple[str, list[float]]:
        """Return `backend`, or with "auto" the fastest one, and its seconds for each job."""
        names = {result.backend for result in self.timings.results}
        found = {
            name: [self._seconds(name, job) for job in jobs]
            for name in (sorted(names) if backend == AUTO else [backend])
            if not self.timings.was_wrong(name)
        }
        best = min(found, key=lambda name: sum(found[name]), default=None)
        if best is None or math.inf in found[best]:
            whose = "" if backend == AUTO else f" of {backend}"
            raise InputValueError(
                f"the file has no sound timings{whose} on ensembles like all of these. `bml bench` "
                "times no noise or open edges, and other sizes or rules with --size or --rule"
            )
        known = (self._nearest(best, job) for job in jobs if job.category.relaxing)
        if not all(result and result.is_whole for result in known):
            log.warning("The file's runs were cut short, so this may be several times too long.")
        return best, found[best]

    def _nearest(self, backend: str, job: Job) -> Result | None:
        return self.timings.nearest(backend, replace(job, threads=self.threads).category)

    def _seconds(self, backend: str, job: Job) -> float:
        if not (known := self._nearest(backend, job)):
            return math.inf
        return job.likely_updates / known.rate * (1 if known.on_gpu else self.threads / job.threads)


class _ObservingCost(NamedTuple):
    """What observing costs each run: the bytes stored, the bytes used on the way, and the time."""

    stored: int = 0
    working: int = 0
    seconds: float = 0.0


def _cost_of_observing(point: Point) -> _ObservingCost:
    """Call the observers on a start of `point`, and scale their cost to all of their times."""
    if not point.observers:
        return _ObservingCost()
    once = replace(point, observers=replace(point.observers, cycles=point.observers.cycles[-1:]))
    values, lattices = ObservedValues(once, range(1)), point.start(range(1)).lattices()
    observe = partial(values.observe, np.arange(1), values.times[0], lattices)
    observe()  # The first call may import or compile.
    began = perf_counter()
    observe()
    seconds, times = perf_counter() - began, len(point.observers.times(point.model))
    tracemalloc.start()
    try:
        observe()
        _, working = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    stored = sum(each.nbytes for each in values.values.values())
    return _ObservingCost(times * stored, working, times * seconds)


def _avalanche_seconds(jobs: dict[Point, Job], backend: Backend, cores: int) -> dict[Point, float]:
    """Estimate the seconds of each point's avalanches, by timing a few for each model."""
    by_model = defaultdict(list)
    for point, job in jobs.items():
        if job.likely_stalls:
            by_model[point.model].append(point)
    seconds: dict[Point, float] = {}
    for points in by_model.values():
        each = _time_stalls(middle := points[(len(points) - 1) // 2], backend)
        each = each or jobs[middle].guessed_stall_seconds
        seconds |= {point: jobs[point].likely_stalls * each for point in points}
    # Avalanches hold the GIL, so only the processes of a long sweep run them side by side.
    at_once = cores if is_long_sweep(sum(seconds.values()), cores) else 1
    return {point: x / min(at_once, jobs[point].instances) for point, x in seconds.items()}


def _time_stalls(point: Point, backend: Backend) -> float | None:
    """Time a few avalanches and return their mean seconds, or None if no trial run has any."""
    times: dict[float, float] = {}

    def note_time(chains_done: float) -> None:
        if chains_done not in times:
            times[chains_done] = perf_counter()
        if times[chains_done] > times[0] + _TRIAL_SECONDS:
            raise CancelledError

    for instance in range(_TRIAL_RUNS):
        with suppress(CancelledError):
            trial = replace(point, stalls=_TRIAL_STALLS, observers=NO_OBSERVERS)
            run_batch(backend, trial, (instance,), 1, lambda *progress: None, note_time)
        if len(times) > 1:
            return (max(times.values()) - times[0]) / (len(times) - 1)
        times.clear()
    return None


def _missing(request: Request, folder: Folder | None) -> Missing:
    if folder is None:
        return MemoryStore(request).missing
    if not Extension.is_needed(folder, request):
        return FolderStore(folder, request).missing
    extension = Extension(folder, request)
    now, later = extension.store.missing, extension.missing_afterwards
    return {point: now.get(point, []) + later.get(point, []) for point in sorted(now | later)}
