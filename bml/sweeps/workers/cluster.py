"""Workers of a dask.distributed cluster. They get parameters and return sums; no files."""

import logging
import threading
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from heapq import nlargest
from time import monotonic

from distributed import Client, KilledWorker, get_worker

from bml._util.errors import InputTypeError, InputValueError
from bml.backend.auto import Choice, choose_backend
from bml.backend.auto.job import Job
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.storage.manifest import VERSION
from bml.sweeps.workers.batch import gpu_lanes, run_batch
from bml.sweeps.workers.local import run_ensemble
from bml.sweeps.workers.tasks import (
    Dispatcher,
    Finished,
    GpuWorker,
    Missing,
    Origin,
    Task,
    cut,
    dispatch,
    jobs_for,
    task_length,
)

log = logging.getLogger("bml")

_UPDATES_PER_TASK = 2**42
"""Some seconds of one core. A worker that turns out to have a GPU gets whole batches instead."""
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
        self._executors: dict[tuple[str, ...], Executor] = {}
        self._cards: dict[str, GpuWorker] = {}
        self._meant_for: dict[Task, str] = {}
        """The card that each unfinished task was cut for, if any."""
        self._jobs: tuple[Job, ...] = ()
        self._announced: set[tuple[str, str]] = set()
        self._threads = client.nthreads()
        self._counted_at = monotonic()

    def tasks(self, missing: Missing) -> Iterator[Task]:
        if missing and not self._threads:
            log.warning("The scheduler has no workers yet; waiting for one to join")
        jobs = jobs_for(missing, threads=1)
        self._jobs = tuple(nlargest(_JOBS_SENT, jobs.values(), lambda job: job.likely_updates))
        for point, gaps in missing.items():
            most = max(1, min(_MAX_TASK_LENGTH, _UPDATES_PER_TASK // point.cell_updates))
            for gap in gaps:
                while gap:
                    yield (task := self._first_task(Task(point, gap), jobs[point].instances, most))
                    gap = gap[len(task.instances) :]

    def capacity(self) -> int:
        if monotonic() > self._counted_at + _RECOUNT_SECONDS:
            if self._client.status != "running":
                raise CancelledError
            self._threads = self._client.nthreads()
            self._counted_at = monotonic()
        return 2 * max(_MIN_THREADS, sum(self._threads.values()))

    def submit(self, task: Task) -> Future[Finished]:
        without_card = tuple(self._threads.keys() - self._cards.keys()) if self._cards else ()
        workers = (self._meant_for[task],) if task in self._meant_for else without_card
        if workers not in self._executors:
            # Only a preference, so that the task outlives the workers that it names.
            preference = {"workers": workers, "allow_other_workers": True} if workers else {}
            self._executors[workers] = self._client.get_executor(pure=False, **preference)
        future = self._executors[workers].submit(run_task, task, self._jobs, self._backend, VERSION)
        future.add_done_callback(partial(self._learn_from, task))
        return future

    def fraction_done(self, task: Task) -> float:
        return 0.0

    def close(self) -> None:
        """Cancel what has not started. Dask cannot stop a running task, and drops its result."""
        for executor in self._executors.values():
            executor.shutdown(wait=False)

    def _first_task(self, gap: Task, instances: int, most: int) -> Task:
        """Cut a whole batch for a GPU that needs one, and otherwise a task for one core."""
        cards = [self._cards[address] for address in self._threads if address in self._cards]
        queued = Counter(list(self._meant_for.values()))
        card = min(cards, key=lambda card: queued[card.address] / card.batches, default=None)
        if not card or (queued[card.address] >= card.batches and len(cards) < len(self._threads)):
            return gap._replace(
                instances=gap.instances[: task_length(instances, most, self.capacity())]
            )
        most = max(1, card.batch_cells // gap.point.model.cells)
        task = gap._replace(instances=gap.instances[: task_length(instances, most, len(cards))])
        self._meant_for[task] = card.address
        return task

    def _learn_from(self, task: Task, future: Future[Finished]) -> None:
        self._meant_for.pop(task, None)
        if not future.cancelled() and future.exception() is None:
            _, origin, card = future.result()
            if card:
                self._cards[card.address] = card
            if (origin.backend, origin.device) not in self._announced:
                self._announced.add((origin.backend, origin.device))
                log.info("A worker runs with %s", origin)


@contextmanager
def cluster_workers(scheduler: object, backend: str) -> Iterator[Dispatcher]:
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
            yield partial(dispatch, workers)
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
    length = choice.backend.batch_size(task.point.model.size)
    for batch in cut(task.point, [task.instances], length):
        ensemble += run_batch(choice.backend, *batch)
    if not choice.backend.on_gpu:
        return Finished(ensemble, Origin.of(choice))
    cells = max(choice.backend.batch_size(job.model.size) * job.model.cells for job in jobs)
    card = GpuWorker(get_worker().address, cells, gpu_lanes(choice.backend))
    return Finished(ensemble, Origin.of(choice), card)


@lru_cache(maxsize=64)
def _choose(backend: str, jobs: tuple[Job, ...]) -> Choice:
    return choose_backend(backend, jobs, run_ensemble)
