"""The pieces that a sweep is cut into, and what workers do with them."""

from collections.abc import Callable, Generator
from concurrent.futures import Future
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
    """What computed a task, and why that was chosen."""

    backend: str
    device: str
    reason: str

    @classmethod
    def of(cls, choice: Choice) -> "Origin":
        return cls(choice.name, choice.backend.device, choice.reason)

    def __str__(self) -> str:
        return f"{self.backend} on {self.device}: {self.reason}"


class GpuWorker(NamedTuple):
    """A Dask worker that computes on a GPU, and what keeps that busy."""

    address: str
    batch_cells: int
    batches: int


class Finished(NamedTuple):
    ensemble: EnsembleSums
    """Of the task's first instances: all of them, unless that would have taken too long."""
    origin: Origin
    card: GpuWorker | None = None


Keep = Callable[[Task, Finished], object]
Dispatcher = Callable[[Missing, Keep], Generator[float, None, None]]
"""Runs all that is missing, and passes it to `keep`. The fraction done is yielded often."""


class Workers(Protocol):
    """A device of this machine, or a whole cluster."""

    tasks_per_lane: int

    def lanes(self, point: Point) -> int:
        """How many tasks it runs at once."""

    def first_task(self, offered: Task) -> Task:
        """As many of the first instances as it takes in one task."""

    def submit(self, task: Task) -> Future[Finished]: ...

    def fraction_done(self, task: Task) -> float: ...

    def cancel(self, task: Task) -> None:
        """Stop it soon, if that can be done. Nobody waits for that."""


def jobs_for(missing: Missing, threads: int) -> dict[Point, Job]:
    return {
        p: Job(p.model, sum(map(len, gaps)), p.steps, p.every, threads, p.density)
        for p, gaps in missing.items()
    }


def point_of(job: Job) -> Point:
    assert job.every is not None
    return Point(job.model, Recipe(job.density), 0, job.steps, job.every)


def whole_tasks(missing: Missing) -> list[Task]:
    return [Task(point, gap) for point, gaps in missing.items() for gap in gaps]


def cell_updates(missing: Missing) -> int:
    return sum(len(instances) * point.cell_updates for point, instances in whole_tasks(missing))


def task_length(instances: int, most: int, workers: int) -> int:
    """The longest tasks of up to `most` instances that give each worker as many as the next."""
    rounds = -(-instances // (most * workers))
    return -(-instances // (rounds * workers))
