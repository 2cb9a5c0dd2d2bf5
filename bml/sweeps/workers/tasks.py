"""The pieces that a sweep is cut into, and handing them to any set of workers."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import chain, islice
from typing import NamedTuple, Protocol

from bml.backend.auto import Choice, Job
from bml.sweeps.parameters import Instances, Missing, Point
from bml.sweeps.statistics.ensemble_sums import EnsembleSums

_POLL_SECONDS = 0.1


class Task(NamedTuple):
    point: Point
    instances: Instances

    @property
    def cell_updates(self) -> int:
        return len(self.instances) * self.point.cell_updates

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
    def tasks(self, missing: Missing) -> Iterator[Task]:
        """Cut up the work; the points come one after another, so that few are open at once."""

    def capacity(self) -> int:
        """How many tasks to have submitted at a time."""

    def submit(self, task: Task) -> Future[Finished]: ...

    def fraction_done(self, task: Task) -> float: ...


def jobs_for(missing: Missing, threads: int) -> dict[Point, Job]:
    return {
        p: Job(p.model, sum(map(len, gaps)), p.steps, p.every, threads, p.density)
        for p, gaps in missing.items()
    }


def point_of(job: Job) -> Point:
    assert job.every is not None
    return Point(job.model, job.density, 0, job.steps, job.every)


def whole_tasks(missing: Missing) -> list[Task]:
    return [Task(point, gap) for point, gaps in missing.items() for gap in gaps]


def cell_updates(missing: Missing) -> int:
    return sum(task.cell_updates for task in whole_tasks(missing))


class FractionDone:
    """It never falls, even when work is taken back from a worker."""

    def __init__(self, missing: Missing) -> None:
        self._total, self._done, self._shown = cell_updates(missing), 0, 0.0

    @property
    def is_all(self) -> bool:
        return self._done == self._total

    def add(self, finished: Task) -> None:
        self._done += finished.cell_updates

    def with_running(self, fractions: Iterable[tuple[Task, float]]) -> float:
        partly = sum(task.cell_updates * fraction for task, fraction in fractions)
        self._shown = max(self._shown, min(1.0, (self._done + partly) / self._total))
        return self._shown


def next_to_finish(running: Iterable[Future[Finished]]) -> list[Future[Finished]]:
    """Wait a moment at most. Failures go last, so that what finished beside them is kept."""
    # Without a timeout, Ctrl-C would not get through on Windows.
    finished = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
    return sorted(finished, key=lambda f: f.cancelled() or f.exception() is not None)


def dispatch(workers: Workers, missing: Missing, keep: Keep) -> Generator[float, None, None]:
    """The `Dispatcher` for workers that are all alike."""
    fresh, done = workers.tasks(missing), FractionDone(missing)
    left_over: deque[Task] = deque()
    running: dict[Future[Finished], Task] = {}
    while not done.is_all:
        waiting = chain((left_over.popleft() for _ in range(len(left_over))), fresh)
        for task in islice(waiting, max(0, workers.capacity() - len(running))):
            running[workers.submit(task)] = task
        for future in next_to_finish(running):
            task, rest = running.pop(future).split(len(future.result().ensemble))
            keep(task, future.result())
            done.add(task)
            if rest.instances:
                left_over.append(rest)
        yield done.with_running((task, workers.fraction_done(task)) for task in running.values())


def task_length(instances: int, most: int, workers: int) -> int:
    """The longest tasks of up to `most` instances that give each worker as many as the next."""
    rounds = -(-instances // (most * workers))
    return -(-instances // (rounds * workers))


def cut(point: Point, gaps: list[Instances], length: int) -> Iterator[Task]:
    for gap in gaps:
        for first in range(0, len(gap), length):
            yield Task(point, gap[first : first + length])
