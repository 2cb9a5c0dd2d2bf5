"""The worker processes of one device, which free a long sweep from the GIL."""

import logging
import threading
from concurrent.futures import CancelledError
from functools import partial
from queue import SimpleQueue
from time import monotonic

from bml._util.process import ChildProcess, ProcessDiedError
from bml.backend.contract import BackendError
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.workers.runner import Progress, runner_for
from bml.sweeps.workers.tasks import Task

log = logging.getLogger("bml")

_ATTEMPTS = 3
_PAUSE_SECONDS = 0.5
"""The signal that killed a worker may be about to stop the whole sweep."""


class WorkerProcesses:
    """A CPU has a process for each core. A GPU has one process, with a lane for each batch."""

    def __init__(self, name: str, processes: int, lanes: int, first: Task) -> None:
        """Start in the background. Each process opens the backend for the model of `first`."""
        self.are_usable = True
        """False once a process has failed to start, or to open the backend."""
        self.have_started = threading.Event()
        self._name, self._lanes = name, lanes
        self._closed, self._replacing = threading.Event(), threading.Lock()
        self._children: list[ChildProcess] = []
        self._idle = SimpleQueue[tuple[int, int]]()
        threading.Thread(target=self._start, args=(processes, first), daemon=True).start()

    def run(
        self, task: Task, threads: int, seconds: float, on_progress: Progress
    ) -> tuple[EnsembleSums, float]:
        """`TaskRunner.run` in a free process. Also return the seconds that it took there."""
        number, lane = self._idle.get()
        work = partial(_run, self._name, task, threads, seconds)
        try:
            for attempts_left in reversed(range(_ATTEMPTS)):
                child = self._children[number]
                try:
                    return child.call(work, on_progress, lane)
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
            self._idle.put((number, lane))

    def close(self) -> None:
        with self._replacing:
            self._closed.set()
            for child in self._children:
                child.kill()

    def _start(self, processes: int, first: Task) -> None:
        try:
            for _ in range(processes):
                with self._replacing:
                    if not self._closed.is_set():
                        self._children.append(ChildProcess(self._lanes))
            self._children[0].call(partial(_open, self._name, first))
            for number in range(processes):
                for lane in range(self._lanes):
                    self._idle.put((number, lane))
        except Exception as error:
            self.are_usable = False
            if not self._closed.is_set():
                log.warning(
                    "%s stays in threads, as no process could run it: %s", self._name, error
                )
            self.close()
        finally:
            self.have_started.set()

    def _replace(self, number: int, dead: ChildProcess) -> None:
        with self._replacing:
            if self._children[number] is dead and not self._closed.is_set():
                self._children[number] = ChildProcess(self._lanes)


def _open(name: str, task: Task) -> None:
    runner_for(name, task)


def _run(
    name: str, task: Task, threads: int, seconds: float, on_progress: Progress
) -> tuple[EnsembleSums, float]:
    runner, began = runner_for(name, task), monotonic()
    return runner.run(task, threads, seconds, on_progress), monotonic() - began
