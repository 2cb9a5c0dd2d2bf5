"""Shares the conformance cases among worker processes, and outlives the crash of any."""

import platform
import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from queue import SimpleQueue

import cloudpickle
from filelock import FileLock, Timeout

from bml._util.machine import available_memory, cache_dir, usable_cores
from bml._util.process import ChildProcess, ProcessDiedError
from bml.backend.contract import Backend
from bml.conformance.examiner import Examiner
from bml.conformance.report import Comparison

_MOST_WORKERS = 16
_FEWEST_CASES_PER_WORKER = 4
_BYTES_PER_WORKER = 2 * 2**30
_PAUSE_SECONDS = 0.5
"""The wait before a death counts as a crash, in case the same signal stops the whole run."""


@contextmanager
def default_workers(backends: Iterable[Backend], cases: int) -> Iterator[int]:
    """Claim as many workers as the cores, the memory and the devices have room for, and at least 1.

    Each claim is a file lock, so that runs side by side do not all count on the same room.
    """
    limits = [_MOST_WORKERS, usable_cores(), available_memory() // _BYTES_PER_WORKER]
    room = min(*limits, *(backend.most_processes() for backend in backends))
    workers = 0
    with ExitStack() as claims:
        for place in range(room):
            if workers == cases // _FEWEST_CASES_PER_WORKER:
                break
            lock = FileLock(cache_dir() / "conformance" / f"{platform.node()}-{place}.lock")
            try:
                claims.enter_context(lock.acquire(blocking=False))
            except Timeout:
                continue
            except OSError:
                pass  # Without a writable folder, this run takes itself to be the only one.
            workers += 1
        yield max(1, workers)


def examine_all(
    examiner: Examiner, names: Sequence[str], workers: int
) -> Generator[tuple[int, list[Comparison]], None, None]:
    """Yield each case's number and results as it ends. A single worker is this process itself."""
    numbers = range(len(examiner.cases))
    if workers == 1:
        yield from ((number, _results(examiner, number, names)) for number in numbers)
        return

    pickled, idle = cloudpickle.dumps(examiner), SimpleQueue[_Worker]()
    all_workers = [_Worker(examiner, pickled) for _ in range(workers)]
    for worker in all_workers:
        idle.put(worker)

    def examine(number: int) -> tuple[int, list[Comparison]]:
        worker = idle.get()
        try:
            return number, _results(worker, number, names)
        finally:
            idle.put(worker)

    threads = ThreadPoolExecutor(workers)
    try:
        for future in as_completed([threads.submit(examine, number) for number in numbers]):
            yield future.result()
    finally:
        for worker in all_workers:
            worker.stop()
        threads.shutdown(cancel_futures=True)
        for worker in all_workers:
            worker.close()


def _results(by: "Examiner | _Worker", number: int, names: Sequence[str]) -> list[Comparison]:
    return [result for name in names if (result := by.examine(number, name))]


class _Worker:
    """An `Examiner` in a child process, which is started when it is needed."""

    def __init__(self, examiner: Examiner, pickled: bytes) -> None:
        self._examiner, self._pickled = examiner, pickled
        self._child: ChildProcess | None = None
        self._stopped, self._starting = threading.Event(), threading.Lock()

    def examine(self, number: int, name: str) -> Comparison | None:
        with self._starting:
            if self._stopped.is_set():
                raise CancelledError
            child = self._child = self._child or ChildProcess()
        try:
            result = child.call(partial(_examine, self._pickled, number, name))
        except ProcessDiedError as error:
            if self._stopped.wait(_PAUSE_SECONDS):
                raise CancelledError from None
            result = self._examiner.crash(number, name, str(error))
        if result and result.is_crash:  # After a bad address, CUDA refuses all further work.
            self.close()
        return result

    def stop(self) -> None:
        """End the work in hand, and refuse more. Any thread may call this."""
        with self._starting:
            self._stopped.set()
            if self._child:
                self._child.kill()

    def close(self) -> None:
        with self._starting:
            if self._child:
                self._child.close()
                self._child = None


_unpickled = cache(cloudpickle.loads)


def _examine(examiner: bytes, number: int, name: str) -> Comparison | None:
    result: Comparison | None = _unpickled(examiner).examine(number, name)
    return result
