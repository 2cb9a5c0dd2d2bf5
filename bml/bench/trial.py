"""Runs a job from random starts as a sweep would, against the clock."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from time import perf_counter

import numpy as np

from bml.arrays import Cells, Ints
from bml.bench.job import Job
from bml.contract import Backend
from bml.evolution import NEVER, Block, Evolution, Schedule
from bml.random_start import random_lattices

_MOST_CELLS_AT_ONCE = 2**24


@dataclass
class Trace:
    """What one instance did: its (3, samples) counts, and its last lattice if that was kept."""

    instance: int
    counts: Ints
    lattice: Cells | None


@dataclass
class Trial:
    """What became of a job, or of one batch of it."""

    finished: bool = True
    seconds: float = 0.0
    load_seconds: float = 0.0
    stepping_seconds: float = 0.0
    """From the first sample to the last step."""
    updates: int = 0
    """Cell updates, up to the step at which each instance settled."""
    rate: float = 0.0
    """Updates per second: overall if it finished, and otherwise at the pace it had reached."""
    settled_at: list[int] = field(default_factory=list)
    traces: list[Trace] = field(default_factory=list)
    """Of the first and last instance of the first batch."""


class _OutOfTimeError(Exception):
    pass


def draw(job: Job, instances: range) -> Cells:
    lattices = random_lattices(job.size, job.likely_density, seed=0, instances=instances)
    lattices.flags.writeable = False
    return lattices


def one_wave(backend: Backend, job: Job) -> Job:
    """Cut a job down to the instances that the backend works on at once."""
    return replace(job, instances=min(job.instances, _lanes(backend, job) * _batch(backend, job)))


def warm_up(backend: Backend, job: Job) -> float:
    """Make the kinds of call that the job will; return what they cost extra the first time."""
    lattices = draw(job, range(_batch(backend, job)))
    seconds = []
    for _ in range(2):
        began = perf_counter()
        batch = backend.load(lattices, 0, job.threads // _lanes(backend, job))
        batch.advance(2)
        batch.record(2, 1)
        batch.lattices()
        seconds.append(perf_counter() - began)
        del batch
    return max(0.0, seconds[0] - seconds[1])


def run_trial(
    backend: Backend, job: Job, limit: float = math.inf, keep_lattices: bool = False
) -> Trial:
    """Draw and evolve every instance, stopping early once `limit` seconds have passed."""
    lanes, batch = _lanes(backend, job), _batch(backend, job)
    each = replace(job, threads=job.threads // lanes)
    began = perf_counter()

    def run_batch(first: int) -> Trial:
        instances = range(first, min(first + batch, job.instances))
        return _run_batch(backend, each, instances, began + limit, keep_lattices and first == 0)

    with ThreadPoolExecutor(lanes) as pool:
        parts = list(pool.map(run_batch, range(0, job.instances, batch)))
    seconds = perf_counter() - began
    finished = all(part.finished for part in parts)
    updates = sum(part.updates for part in parts)
    return Trial(
        finished=finished,
        seconds=seconds,
        load_seconds=sum(part.load_seconds for part in parts) / lanes,
        stepping_seconds=sum(part.stepping_seconds for part in parts) / lanes,
        updates=updates,
        rate=updates / seconds if finished else lanes * float(np.mean([p.rate for p in parts])),
        settled_at=[time for part in parts for time in part.settled_at],
        traces=parts[0].traces,
    )


def _lanes(backend: Backend, job: Job) -> int:
    """How many batches run side by side."""
    return 1 if backend.on_gpu else min(job.threads, job.instances)


def _batch(backend: Backend, job: Job) -> int:
    share = -(-job.instances // _lanes(backend, job))
    return min(share, backend.batch_size(job.size), max(1, _MOST_CELLS_AT_ONCE // job.size**2))


def _run_batch(
    backend: Backend, job: Job, instances: range, deadline: float, keep_lattices: bool
) -> Trial:
    lattices = draw(job, instances)
    began = perf_counter()
    schedule = Schedule(0, job.steps, job.every)
    evolution = Evolution(
        backend, lattices, schedule, threads=job.threads, keep_lattices=keep_lattices
    )
    del lattices
    trial = Trial(load_seconds=perf_counter() - began)
    blocks: dict[int, list[Ints]] = {0: [], len(instances) - 1: []}
    marks = [(perf_counter(), 0)]  # When, and the updates done by then.
    steps, running = 0, len(instances)

    def on_block(block: Block) -> None:
        if block.first == 0:
            marks[0] = perf_counter(), 0
        for member, kept in blocks.items():
            for row in np.flatnonzero(block.members == member):
                kept.append(np.array([counts[row] for counts in block.counts]))

    def on_progress(steps_done: int, still_running: int) -> None:
        nonlocal steps, running
        trial.updates += (steps_done - steps) * running * job.size**2
        steps, running = steps_done, still_running
        marks.append((perf_counter(), trial.updates))
        if marks[-1][0] > deadline and running and steps < job.steps:
            raise _OutOfTimeError

    try:
        endings = evolution.run(on_block, on_progress)
    except _OutOfTimeError:
        (earlier, done_then), (now, done) = marks[(len(marks) - 1) // 2], marks[-1]
        return replace(trial, finished=False, rate=(done - done_then) / (now - earlier))

    if job.every:
        needed = np.where(endings.settled_at == NEVER, job.steps, endings.settled_at)
        trial.updates = int(needed.sum()) * job.size**2
        for member, kept in blocks.items():
            counts = np.concatenate(kept, axis=1)[:, : needed[member] // job.every + 1]
            lattice = evolution.final_lattices.get(member)
            trial.traces.append(Trace(instances[member], counts, lattice))
    trial.stepping_seconds = marks[-1][0] - marks[0][0]
    trial.settled_at = endings.settled_at.tolist()
    trial.rate = trial.updates / (perf_counter() - began)
    return trial
