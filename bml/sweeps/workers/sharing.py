"""Shares a sweep among the devices of one machine, whose speeds differ and are found on the way.

A device that is free takes a batch, or less if that would outlast the rest of the sweep. When
nothing is left to take, it takes over what a slower device would finish later.
"""

import logging
import math
from collections import deque
from collections.abc import Generator, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from time import monotonic
from typing import NamedTuple

from bml.backend.auto import Choice, choose_devices
from bml.sweeps.parameters import Missing, Point
from bml.sweeps.workers.local import LocalWorkers, run_ensemble
from bml.sweeps.workers.tasks import (
    Finished,
    FractionDone,
    Keep,
    Origin,
    Task,
    dispatch,
    jobs_for,
    next_to_finish,
    whole_tasks,
)

log = logging.getLogger("bml")

_FIRST_SHARE = 1 / 8
"""Of an equal share of the work, what a device takes before its speed is known."""
_NEAR_THE_END = 0.05
"""Of the time so far."""
_TASKS_REMEMBERED = 4


def run_locally(
    backend: str, cores: int, missing: Missing, keep: Keep
) -> Generator[float, None, None]:
    """The `Dispatcher` for this machine."""
    if jobs := list(jobs_for(missing, cores).values()):
        yield from run_on(choose_devices(backend, jobs, run_ensemble), cores, missing, keep)


def run_on(
    choices: Sequence[Choice], cores: int, missing: Missing, keep: Keep
) -> Generator[float, None, None]:
    with ExitStack() as stack:
        devices = []
        for choice, share in zip(choices, share_cores(choices, cores), strict=True):
            log.info("Running with %s", Origin.of(choice))
            devices.append(stack.enter_context(closing(LocalWorkers(choice, missing, share))))
        if len(devices) == 1:
            yield from dispatch(devices[0], missing, keep)
        else:
            yield from _Sharing(devices, missing).run(keep)


def share_cores(choices: Sequence[Choice], cores: int) -> list[int]:
    """Each GPU needs a core to feed it, and the backends on the CPU divide the rest."""
    cards = sum(choice.backend.on_gpu for choice in choices)
    each = max(1, (cores - cards) // max(1, len(choices) - cards))
    return [1 if choice.backend.on_gpu else each for choice in choices]


class _Device:
    def __init__(self, workers: LocalWorkers) -> None:
        self.workers = workers
        self.was_overtaken = False
        """Such a device gets nothing more, so that work never goes back and forth."""
        self.latest: deque[tuple[float, float]] = deque(maxlen=_TASKS_REMEMBERED)
        """The work and the seconds of its last tasks."""

    def lanes(self, point: Point) -> int:
        """How many tasks it runs at once."""
        return self.workers.plans[point].at_once

    @property
    def lane_rate(self) -> float:
        """The work that each of its running tasks does in a second, or 0 if that is not known."""
        seconds = sum(seconds for _, seconds in self.latest)
        return sum(work for work, _ in self.latest) / seconds if seconds else 0.0


class _Running(NamedTuple):
    task: Task
    device: _Device
    began: float


class _Sharing:
    """Work is counted in the cell updates that are likely to be needed."""

    def __init__(self, devices: list[LocalWorkers], missing: Missing) -> None:
        self._devices = [_Device(workers) for workers in devices]
        self._waiting = deque(whole_tasks(missing))
        self._done = FractionDone(missing)
        self._running: dict[Future[Finished], _Running] = {}
        self._began = monotonic()
        self._instance_work = {
            point: max(1, round(job.likely_updates / job.instances))
            for point, job in jobs_for(missing, 1).items()
        }
        self._waiting_work = sum(map(self._work, self._waiting))

    def run(self, keep: Keep) -> Generator[float, None, None]:
        while not self._done.is_all:
            for device in sorted(self._devices, key=lambda device: -device.lane_rate):
                while task := self._next_task(device):
                    self._running[device.workers.submit(task)] = _Running(task, device, monotonic())
            for future in next_to_finish(self._running):
                if task := self._collect(future):
                    keep(task, future.result())
                    self._done.add(task)
            yield self._done.with_running(
                (task, device.workers.fraction_done(task))
                for task, device, _ in self._running.values()
            )

    def _collect(self, future: Future[Finished]) -> Task | None:
        """Return what it has done of its task, unless its device has failed."""
        if future not in self._running:
            return None
        task, device, began = self._running[future]
        if (error := future.exception()) and len(self._devices) > 1:
            self._drop(device, error)
            return None
        task, rest = task.split(len(future.result().ensemble))
        self._put_back(rest)
        device.latest.append((self._work(task), monotonic() - began))
        del self._running[future]
        return task

    def _drop(self, device: _Device, error: BaseException) -> None:
        name, backend, _ = device.workers.choice
        log.warning(
            "%s on %s failed, and its work goes to the others: %s", name, backend.device, error
        )
        self._devices.remove(device)
        for future in [f for f, running in self._running.items() if running.device is device]:
            self._take_back(future)
        for other in self._devices:
            other.was_overtaken = False

    def _take_back(self, future: Future[Finished]) -> None:
        task, device, _ = self._running.pop(future)
        device.workers.cancel(task)
        self._put_back(task)

    def _put_back(self, task: Task) -> None:
        if task.instances:
            self._waiting.appendleft(task)
            self._waiting_work += self._work(task)

    def _next_task(self, device: _Device) -> Task | None:
        if device.was_overtaken or not (self._waiting or self._overtake(device)):
            return None
        point = self._waiting[0].point
        if not self._free_lanes(device, point) or not (length := self._length(device, point)):
            return None
        self._waiting_work -= self._work(first := self._waiting.popleft())
        task, rest = first.split(length)
        self._put_back(rest)
        return task

    def _length(self, device: _Device, point: Point) -> int:
        """How many instances it should take for one task; 0 if it would hold up the end."""
        instance, most = self._instance_work[point], device.workers.plans[point].length
        left = self._waiting_work + sum(
            max(0.0, self._work(task) - holder.lane_rate * (monotonic() - began))
            for task, holder, began in self._running.values()
        )
        if not device.lane_rate:
            share = _FIRST_SHARE * left / len(self._devices) / device.lanes(point)
            return min(most, math.ceil(share / instance))
        others = [d for d in self._devices if d is not device and not d.was_overtaken]
        others_rate = sum(other.lane_rate * other.lanes(point) for other in others)
        is_slower = any(other.lane_rate > device.lane_rate for other in others)
        if is_slower and instance / device.lane_rate > left / others_rate:
            return 0
        seconds = left / (others_rate + device.lane_rate * device.lanes(point))
        # Rates are rough, so it takes half of its share at a time until the end is near.
        seconds = min(seconds, max(seconds / 2, _NEAR_THE_END * (monotonic() - self._began)))
        return min(most, math.ceil(seconds * device.lane_rate / instance))

    def _overtake(self, device: _Device) -> bool:
        """Put back a task that `device` would finish sooner, starting afresh, than its holder."""
        for future, (task, holder, began) in self._running.items():
            lanes = min(self._free_lanes(device, task.point), len(task.instances))
            if holder is device or holder.lane_rate >= device.lane_rate * lanes:
                continue
            expected = self._work(task) / holder.lane_rate if holder.lane_rate else 0.0
            # A task that is overdue is taken to need as long again as it is late.
            left = abs(expected - (monotonic() - began))
            if self._work(task) / (device.lane_rate * lanes) < left:
                holder.was_overtaken = True
                self._take_back(future)
                return True
        return False

    def _free_lanes(self, device: _Device, point: Point) -> int:
        busy = sum(running.device is device for running in self._running.values())
        return max(0, device.lanes(point) - busy)

    def _work(self, task: Task) -> int:
        return len(task.instances) * self._instance_work[task.point]
