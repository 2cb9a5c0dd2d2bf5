"""Runs the tasks of a long sweep in worker processes, so that the GIL does not limit them."""

import logging
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial
from queue import SimpleQueue
from time import monotonic

from bml._util.process import ChildProcess, ProcessDiedError
from bml.backend.contract import BackendError
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.workers.parcels import Parcel
from bml.sweeps.workers.runner import Progress, runner_for
from bml.sweeps.workers.tasks import Task

log = logging.getLogger("bml")

_ATTEMPTS = 3
_PAUSE_SECONDS = 0.5
"""The wait before replacing a dead worker, in case the same signal stops the whole sweep."""


class WorkerProcesses:
    """A pool of worker processes: one per CPU core, or a single process for a GPU."""

    def __init__(
        self, name: str, processes: int, channels: int, first: Task, compile_all: Callable[[], bool]
    ) -> None:
        """Start the processes in the background. Each can run `channels` tasks at once.

        `compile_all` is called beforehand, and returns whether the processes fit in memory. The
        task `first` is used to test that a process can open the backend `name`.
        """
        self.are_usable = True
        """False once a process fails to start, to open the backend or to match the user's code."""
        self.have_started = threading.Event()
        self._name, self._channels = name, channels
        self._closed, self._replacing = threading.Event(), threading.Lock()
        self._children: list[ChildProcess] = []
        self._idle = SimpleQueue[tuple[int, int]]()
        arguments = processes, first, compile_all
        threading.Thread(target=self._start, args=arguments, daemon=True).start()

    def run(
        self, task: Task, threads: int, seconds: float, on_progress: Progress
    ) -> tuple[EnsembleSums, float]:
        """Run a task in a free process, and return its sums and the seconds that it took there."""
        work = partial(_run, self._name, Parcel.of(task), threads, seconds)
        number, channel = self._idle.get()
        try:
            for attempts_left in reversed(range(_ATTEMPTS)):
                child = self._children[number]
                try:
                    return child.call(work, on_progress, channel)
                except CancelledError:
                    child.kill()
                    raise
                except ProcessDiedError as error:
                    if self._closed.wait(_PAUSE_SECONDS):
                        raise CancelledError from None
                    cause = f"a batch of {task.point.name} on {self._name} was lost, as {error}"
                    if attempts_left:
                        log.warning("Starting again: %s", cause)
                        self._replace(number, child)
            raise BackendError(f"{_ATTEMPTS} times over, {cause}. Fix: take fewer workers")
        finally:
            self._idle.put((number, channel))

    def give_up(self, error: Exception) -> None:
        """Leave all further tasks to the threads, and say why."""
        if self.are_usable and not self._closed.is_set():
            log.warning("%s stays in threads, as no process could run it: %s", self._name, error)
        self.are_usable = False

    def close(self) -> None:
        with self._replacing:
            self._closed.set()
            for child in self._children:
                child.kill()

    def _start(self, processes: int, first: Task, compile_all: Callable[[], bool]) -> None:
        try:
            if not compile_all():
                raise MemoryError("each would compile for itself, and there is no memory for that")
            for _ in range(processes):
                with self._replacing:
                    if not self._closed.is_set():
                        self._children.append(ChildProcess(self._channels))
            self._children[0].call(partial(_open, self._name, Parcel.of(first)))
            for number in range(processes):
                for channel in range(self._channels):
                    self._idle.put((number, channel))
        except Exception as error:
            self.give_up(error)
            self.close()
            for child in self._children:  # The threads need the files that these hold.
                child.close()
        finally:
            self.have_started.set()

    def _replace(self, number: int, dead: ChildProcess) -> None:
        with self._replacing:
            if self._children[number] is dead and not self._closed.is_set():
                self._children[number] = ChildProcess(self._channels)


def _open(name: str, parcel: Parcel) -> None:
    runner_for(name, parcel.open()[0])


def _run(
    name: str, parcel: Parcel, threads: int, seconds: float, on_progress: Progress
) -> tuple[EnsembleSums, float]:
    task, _ = parcel.open()
    runner, began = runner_for(name, task), monotonic()
    return runner.run(task, threads, seconds, on_progress), monotonic() - began
