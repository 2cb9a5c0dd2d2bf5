"""The tasks that a sweep is split into, their results, and the interface of the workers."""

from collections.abc import Callable, Generator
from concurrent.futures import Future
from dataclasses import replace
from typing import NamedTuple, Protocol

from bml.backend.auto import Choice, Job
from bml.model.random_start import Recipe
from bml.sweeps.parameters import Instances, Missing, Point
from bml.sweeps.statistics.ensemble_sums import EnsembleSums


class Task(NamedTuple):
    point: Point
    instances: Instances

    def split(self, length: int) -> tuple["Task", "Task"]:
        return Task(self.point, self.instances[:length]), Task(self.point, self.instances[length:])


class Origin(NamedTuple):
    """The backend and the device that ran a task, and the reason why they were chosen."""

    backend: str
    device: str
    reason: str

    @classmethod
    def of(cls, choice: Choice) -> "Origin":
        return cls(choice.name, choice.backend.device, choice.reason)

    def __str__(self) -> str:
        return f"{self.backend} on {self.device}: {self.reason}"


class GpuWorker(NamedTuple):
    """A Dask worker with a GPU, and the size and number of batches that keep the GPU busy."""

    address: str
    batch_cells: int
    batches: int


class Finished(NamedTuple):
    ensemble: EnsembleSums
    """The results of the task's instances, or of only the first ones if time ran out."""
    origin: Origin
    card: GpuWorker | None = None
    seconds: float = 0.0
    """The time that the task took, if it ran on a cluster."""


Keep = Callable[[Task, Finished], object]
Dispatcher = Callable[[Missing, Keep], Generator[float, None, None]]
"""A function that runs the missing work, passes results to a `Keep`, and yields its progress."""


class Workers(Protocol):
    """The interface through which `Dispatch` runs tasks on a local device or on a whole cluster."""

    @property
    def queue_depth(self) -> int:
        """The number of tasks to submit for each task that the device can run at once."""

    def tasks_at_once(self, point: Point) -> int:
        """Return how many tasks of this point the device runs at once."""

    def first_task(self, offered: Task) -> Task:
        """Return the leading part of `offered` that the device should run as one task."""

    def submit(self, task: Task) -> Future[Finished]: ...

    def fraction_done(self, task: Task) -> float: ...

    def cancel(self, task: Task) -> None:
        """Ask a task to stop soon, if that can be done, without waiting for it."""


def jobs_for(missing: Missing, threads: int) -> dict[Point, Job]:
    return {
        p: Job(p.model, sum(map(len, gaps)), p.steps, p.every, threads, p.density, p.stalls)
        for p, gaps in missing.items()
    }


def point_of(job: Job) -> Point:
    assert job.every is not None
    model = job.model
    if model.rule:  # These starts have both species, which the user's own may not.
        model = replace(model, rule=replace(model.rule, keeps_cars=False))
    return Point(model, Recipe(job.density), 0, job.steps, job.every)


def whole_tasks(missing: Missing) -> list[Task]:
    return [Task(point, gap) for point, gaps in missing.items() for gap in gaps]


def cell_updates(missing: Missing) -> int:
    return sum(len(instances) * point.cell_updates for point, instances in whole_tasks(missing))


def task_length(instances: int, most: int, workers: int) -> int:
    """Return a task size of at most `most` that spreads `instances` evenly over `workers`."""
    rounds = -(-instances // (most * workers))
    return -(-instances // (rounds * workers))
