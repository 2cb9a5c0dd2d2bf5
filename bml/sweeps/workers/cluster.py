"""Workers of a dask.distributed cluster. They get parameters and return sums; no files."""

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from heapq import nlargest
from time import monotonic

from distributed import Client, KilledWorker

from bml._util.errors import InputTypeError, InputValueError
from bml.backend.auto import Choice, choose_backend
from bml.backend.auto.job import Job
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.storage.manifest import VERSION
from bml.sweeps.workers.batch import run_batch
from bml.sweeps.workers.local import run_ensemble
from bml.sweeps.workers.tasks import Finished, Missing, Origin, Task, cut, jobs_for, task_length

log = logging.getLogger("bml")

_UPDATES_PER_TASK = 2**42
"""Some seconds of one core, and a fair batch for a GPU."""
_MAX_TASK_LENGTH = 2**14
_MIN_THREADS = 4
"""Assumed while the cluster is starting: it grows only if it sees tasks waiting."""
_RECOUNT_SECONDS = 2.0
_CONNECT_SECONDS = 10
_JOBS_SENT = 32
"""Each task carries the heaviest points of its sweep, for the worker to choose a backend by."""

_choosing = threading.Lock()


class ClusterWorkers:
    def __init__(self, client: Client, backend: str) -> None:
        self._client = client
        self._backend = backend
        self._executor = client.get_executor(pure=False)
        self._jobs: tuple[Job, ...] = ()
        self._announced: set[tuple[str, str]] = set()
        self._threads = sum(client.nthreads().values())
        self._counted_at = monotonic()

    def tasks(self, missing: Missing) -> Iterator[Task]:
        if missing and not self._threads:
            log.warning("The scheduler has no workers yet; waiting for one to join")
        jobs = jobs_for(missing, threads=1)
        self._jobs = tuple(nlargest(_JOBS_SENT, jobs.values(), lambda job: job.likely_updates))
        for point, gaps in missing.items():
            most = max(1, min(_MAX_TASK_LENGTH, _UPDATES_PER_TASK // point.cell_updates))
            yield from cut(point, gaps, task_length(jobs[point].instances, most, self.capacity()))

    def capacity(self) -> int:
        if monotonic() > self._counted_at + _RECOUNT_SECONDS:
            if self._client.status != "running":
                raise CancelledError
            self._threads = sum(self._client.nthreads().values())
            self._counted_at = monotonic()
        return 2 * max(_MIN_THREADS, self._threads)

    def submit(self, task: Task) -> Future[Finished]:
        arguments = (task, self._jobs, self._backend, VERSION)
        future: Future[Finished] = self._executor.submit(run_task, *arguments)
        future.add_done_callback(self._announce)
        return future

    def fraction_done(self, task: Task) -> float:
        return 0.0

    def close(self) -> None:
        """Cancel what has not started. Dask cannot stop a running task, and drops its result."""
        self._executor.shutdown(wait=False)

    def _announce(self, future: Future[Finished]) -> None:
        if not future.cancelled() and future.exception() is None:
            origin = future.result().origin
            if (origin.backend, origin.device) not in self._announced:
                self._announced.add((origin.backend, origin.device))
                log.info("A worker runs with %s", origin)


@contextmanager
def cluster_workers(scheduler: object, backend: str) -> Iterator[ClusterWorkers]:
    """Connect if given an address. A client that is passed in is left open."""
    with ExitStack() as stack:
        if isinstance(scheduler, str):
            scheduler = stack.enter_context(_connect(scheduler))
        if not isinstance(scheduler, Client):
            raise InputTypeError(
                f"scheduler must be an address or a Dask Client, not {scheduler!r}"
            )
        if scheduler.asynchronous or scheduler.status != "running":
            raise InputValueError("the Dask Client must be open, and not asynchronous")
        workers = ClusterWorkers(scheduler, backend)
        stack.callback(workers.close)
        try:
            yield workers
        except KilledWorker as error:
            raise RuntimeError(
                "one task was running on several workers when they died, perhaps for lack of "
                "memory; see their logs. Finished work in a folder is kept"
            ) from error
        except CancelledError as error:
            raise RuntimeError(
                "the Dask scheduler was lost, or cancelled the work. "
                "Finished work in a folder is kept, and the same command resumes"
            ) from error


def _connect(address: str) -> Client:
    if not address.strip():
        raise InputValueError("the scheduler's address is empty; it looks like tcp://HOST:8786")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from error
    except ValueError as error:
        raise InputValueError(
            f"'{address}' is not an address like tcp://HOST:8786: {error}"
        ) from error


def run_task(task: Task, jobs: tuple[Job, ...], backend: str, version: int) -> Finished:
    """Run on a worker, with the backend that is best on that worker's machine."""
    if version != VERSION:
        raise RuntimeError("a worker has another sweep format; install one bml-traffic everywhere")
    with _choosing:
        choice = _choose(backend, jobs)
    ensemble = EnsembleSums.empty(task.point)
    for batch in cut(
        task.point, [task.instances], choice.backend.batch_size(task.point.model.size)
    ):
        ensemble += run_batch(choice.backend, *batch)
    return Finished(ensemble, Origin.of(choice))


@lru_cache(maxsize=64)
def _choose(backend: str, jobs: tuple[Job, ...]) -> Choice:
    return choose_backend(backend, jobs, run_ensemble)
