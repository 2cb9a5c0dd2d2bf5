"""Plans how a sweep divides this machine's cores and memory among batches and processes."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bml._util.jit import all_are_cached
from bml._util.machine import available_memory
from bml.backend.auto import Choice, Job
from bml.backend.contract import Backend
from bml.model import Model
from bml.sweeps import footprint
from bml.sweeps.parameters import Point
from bml.sweeps.workers.batch import longest_batch
from bml.sweeps.workers.tasks import task_length

_LONG_SECONDS, _LONG_SECONDS_PER_CORE = 15.0, 3.0
"""The least work, in core-seconds in total and per core, for which processes are worth starting."""
_CORES_THAT_THREADS_FILL = 8
_TASKS_PER_CORE = 8
"""The number of tasks per core to aim for, so that all cores finish at about the same time."""


class Batching(NamedTuple):
    """The size of a point's batches, and how many of them run at once."""

    length: int
    """The number of instances in a batch."""
    at_once: int
    """The number of batches that run at once, limited by the cores or the GPU, and by memory."""


def share_cores(choices: Sequence[Choice], cores: int) -> list[int]:
    """Return the number of cores for each backend: one per GPU, and the rest shared equally."""
    cards = sum(choice.backend.on_gpu for choice in choices)
    each = max(1, (cores - cards) // max(1, len(choices) - cards))
    return [1 if choice.backend.on_gpu else each for choice in choices]


def plan_batches(jobs: Mapping[Point, Job], backend: Backend, cores: int) -> dict[Point, Batching]:
    lengths, tasks = {}, Counter[Model]()
    work = {point: max(1, job.work) for point, job in jobs.items()}
    total = sum(work.values())
    for point, job in jobs.items():
        # A point that is a small part of the sweep is not cut into a sliver for every core.
        wanted = math.ceil(_TASKS_PER_CORE * cores * work[point] / total)
        parts = 1 if backend.on_gpu else min(cores, wanted)
        lengths[point] = task_length(job.instances, longest_batch(backend, point), parts)
        tasks[point.model] += -(-job.instances // lengths[point])
    memory, plans = available_memory(), {}
    at_once = backend.batches_at_once if backend.on_gpu else cores
    for point, length in lengths.items():
        spare = memory - footprint.point_memory(point, jobs[point].instances)
        fitting = spare // footprint.task_memory(point, length)
        # A batch takes the cores of others only if the sweep has too few batches of its weight.
        alike = max(tasks[point.model], int(total / work[point] * jobs[point].instances / length))
        plans[point] = Batching(length, max(1, min(at_once, alike, fitting)))
    return plans


def is_long_sweep(core_seconds: float, cores: int) -> bool:
    return core_seconds >= max(_LONG_SECONDS, _LONG_SECONDS_PER_CORE * cores)


def count_processes(
    jobs: Mapping[Point, Job], plans: Mapping[Point, Batching], backend: Backend
) -> int:
    """Return how many worker processes a long sweep should start, or 0 to stay in threads."""
    memory = available_memory()
    program = footprint.WORKER_MEMORY if all_are_cached() else footprint.COMPILING_MEMORY
    fitting = min(
        (memory - footprint.point_memory(point, jobs[point].instances))
        // (program + footprint.task_memory(point, plan.length))
        for point, plan in plans.items()
    )
    if backend.on_gpu:
        return int(fitting > 0)
    wanted = max(plan.at_once for plan in plans.values())
    return min(wanted, fitting) if 1 < min(wanted, _CORES_THAT_THREADS_FILL) <= fitting else 0
