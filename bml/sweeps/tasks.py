"""The pieces that a sweep is cut into, and what a set of workers has to offer to run them."""

from collections.abc import Iterator
from concurrent.futures import Future
from typing import NamedTuple, Protocol

from bml.auto import Choice, Job
from bml.sweeps.parameters import Point
from bml.sweeps.tally import Tally

Missing = dict[Point, list[range]]


class Task(NamedTuple):
    point: Point
    instances: range

    @property
    def cell_updates(self) -> int:
        return len(self.instances) * self.point.cell_updates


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


class Finished(NamedTuple):
    tally: Tally
    origin: Origin


class Workers(Protocol):
    def tasks(self, missing: Missing) -> Iterator[Task]:
        """Cut up the work; the points come one after another, so that few are open at once."""

    def capacity(self) -> int:
        """How many tasks to have submitted at a time."""

    def submit(self, task: Task) -> Future[Finished]: ...

    def fraction_done(self, task: Task) -> float: ...


def job_for(point: Point, instances: int, threads: int) -> Job:
    return Job(point.size, instances, point.steps, point.every, threads, density=point.density)


def task_length(instances: int, most: int, workers: int) -> int:
    """The longest tasks of up to `most` instances that give each worker as many as the next."""
    rounds = -(-instances // (most * workers))
    return -(-instances // (rounds * workers))


def cut(point: Point, gaps: list[range], length: int) -> Iterator[Task]:
    for gap in gaps:
        for first in range(0, len(gap), length):
            yield Task(point, gap[first : first + length])
