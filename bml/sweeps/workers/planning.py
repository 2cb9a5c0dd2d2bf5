"""How a sweep divides the cores and the memory of this machine."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bml._util.machine import available_memory
from bml.backend.auto import Choice, Job
from bml.backend.contract import Backend
from bml.model import Model
from bml.sweeps import footprint
from bml.sweeps.parameters import Point
from bml.sweeps.workers.batch import gpu_lanes, longest_batch
from bml.sweeps.workers.tasks import task_length

_LONG_SECONDS, _LONG_SECONDS_PER_CORE = 15.0, 3.0
"""This much work repays the second or so that each process takes to start."""
_CORES_THAT_THREADS_FILL = 8
_TASKS_PER_CORE = 8
"""With this many in a sweep, the cores finish at about the same time."""


class Batching(NamedTuple):
    """How the instances of one point are run."""

    length: int
    """The instances in a batch."""
    at_once: int
    """As many as fill the cores or the GPU, unless the lattices are too few or too large."""


def share_cores(choices: Sequence[Choice], cores: int) -> list[int]:
    """Each GPU needs a core to feed it, and the backends on the CPU divide the rest."""
    cards = sum(choice.backend.on_gpu for choice in choices)
    each = max(1, (cores - cards) // max(1, len(choices) - cards))
    return [1 if choice.backend.on_gpu else each for choice in choices]


def plan_batches(jobs: Mapping[Point, Job], backend: Backend, cores: int) -> dict[Point, Batching]:
    lengths, tasks = {}, Counter[Model]()
    work = {point: max(1, job.likely_updates) for point, job in jobs.items()}
    total = sum(work.values())
    for point, job in jobs.items():
        # A point that is a small part of the sweep is not cut into a sliver for every core.
        wanted = math.ceil(_TASKS_PER_CORE * cores * work[point] / total)
        parts = 1 if backend.on_gpu else min(cores, wanted)
        lengths[point] = task_length(job.instances, longest_batch(backend, point), parts)
        tasks[point.model] += -(-job.instances // lengths[point])
    memory, plans = available_memory(), {}
    lanes = gpu_lanes(backend) if backend.on_gpu else cores
    for point, length in lengths.items():
        spare = memory - footprint.point_memory(point, jobs[point].instances)
        fitting = spare // footprint.task_memory(point, length)
        # A batch takes the cores of others only if the sweep has too few batches of its weight.
        alike = max(tasks[point.model], int(total / work[point] * jobs[point].instances / length))
        plans[point] = Batching(length, max(1, min(lanes, alike, fitting)))
    return plans


def is_long_sweep(core_seconds: float, cores: int) -> bool:
    return core_seconds >= max(_LONG_SECONDS, _LONG_SECONDS_PER_CORE * cores)


def count_processes(
    jobs: Mapping[Point, Job], plans: Mapping[Point, Batching], backend: Backend, cores: int
) -> int:
    """The processes that a long sweep should start. With none, it stays in threads."""
    memory = available_memory()
    fitting = min(
        (memory - footprint.point_memory(point, jobs[point].instances))
        // (footprint.WORKER_MEMORY + footprint.task_memory(point, plan.length))
        for point, plan in plans.items()
    )
    if backend.on_gpu:
        return int(fitting > 0)
    wanted = max(plan.at_once for plan in plans.values())
    return min(wanted, fitting) if 1 < min(wanted, _CORES_THAT_THREADS_FILL) <= fitting else 0
