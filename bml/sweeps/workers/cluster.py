"""Workers of a dask.distributed cluster. They get parameters and return sums; no files."""

import logging
import threading
from collections import Counter
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from heapq import nlargest

from distributed import Client, KilledWorker, get_worker

from bml._util.errors import InputTypeError, InputValueError
from bml._util.release import release
from bml.backend.auto import choose_backend
from bml.backend.auto.job import Job
from bml.backend.contract import BackendUnavailableError, batch_length
from bml.backend.registry import AUTO
from bml.sweeps.parameters import Missing, Point
from bml.sweeps.workers.batch import gpu_lanes
from bml.sweeps.workers.cluster_monitor import ANSWER_SECONDS, ClusterMonitor, wrong_release
from bml.sweeps.workers.dispatch import Dispatch
from bml.sweeps.workers.local import run_ensemble
from bml.sweeps.workers.runner import SECONDS_PER_BATCH, runner_for
from bml.sweeps.workers.tasks import (
    Dispatcher,
    Finished,
    GpuWorker,
    Keep,
    Origin,
    Task,
    jobs_for,
    task_length,
)

log = logging.getLogger("bml")

_UPDATES_PER_TASK = 2**42
"""Some seconds of one core. A worker that turns out to have a GPU gets whole batches instead."""
_MAX_TASK_LENGTH = 2**14
_MIN_THREADS = 4
"""Assumed while the cluster is starting: it grows only if it sees tasks waiting."""
_CONNECT_SECONDS = 10
_JOBS_SENT = 32
"""Each task carries the heaviest points of its sweep, for the worker to choose a backend by."""

_choosing = threading.Lock()
_choose = lru_cache(maxsize=64)(choose_backend)


class ClusterWorkers:
    tasks_per_lane = 2

    def __init__(self, client: Client, backend: str) -> None:
        self._client = client
        self._backend = backend
        self._executors: dict[tuple[str, ...], Executor] = {}
        self._cards: dict[str, GpuWorker] = {}
        self._meant_for: dict[Task, str] = {}
        """The card that each unfinished task was cut for, if any."""
        self._jobs: tuple[Job, ...] = ()
        self._instances: dict[Point, int] = {}
        self._announced: set[tuple[str, str]] = set()
        self._monitor = ClusterMonitor(client)

    def run(self, missing: Missing, keep: Keep) -> Generator[float, None, None]:
        jobs = jobs_for(missing, threads=1)
        self._jobs = tuple(nlargest(_JOBS_SENT, jobs.values(), lambda job: job.likely_updates))
        self._instances = {point: job.instances for point, job in jobs.items()}
        for fraction in Dispatch([self], missing).run(keep):
            self._monitor.look()
            yield fraction

    def lanes(self, point: Point) -> int:
        return max(_MIN_THREADS, sum(self._monitor.threads.values()))

    def submit(self, task: Task) -> Future[Finished]:
        without_card = (
            tuple(self._monitor.threads.keys() - self._cards.keys()) if self._cards else ()
        )
        workers = (self._meant_for[task],) if task in self._meant_for else without_card
        if workers not in self._executors:
            # Only a preference, so that the task outlives the workers that it names.
            preference = {"workers": workers, "allow_other_workers": True} if workers else {}
            self._executors[workers] = self._client.get_executor(pure=False, **preference)
        future = self._executors[workers].submit(
            run_task, task, self._jobs, self._backend, release()
        )
        future.add_done_callback(partial(self._learn_from, task))
        return future

    def fraction_done(self, task: Task) -> float:
        return 0.0

    def cancel(self, task: Task) -> None:
        """Dask cannot stop a running task."""

    def close(self) -> None:
        """Cancel what has not started. The results of running tasks are dropped."""
        for executor in self._executors.values():
            # This waits for the scheduler's answer, which may never come.
            cancel = threading.Thread(target=executor.shutdown, args=[False], daemon=True)
            cancel.start()
            cancel.join(0 if self._monitor.is_frozen else ANSWER_SECONDS)

    def first_task(self, offered: Task) -> Task:
        """Cut a whole batch for a GPU that needs one, and otherwise a task for one core."""
        point, instances = offered.point, self._instances[offered.point]
        cards = [
            self._cards[address] for address in self._monitor.threads if address in self._cards
        ]
        queued = Counter(list(self._meant_for.values()))
        card = min(cards, key=lambda card: queued[card.address] / card.batches, default=None)
        if not card or (
            queued[card.address] >= card.batches and len(cards) < len(self._monitor.threads)
        ):
            most = max(1, min(_MAX_TASK_LENGTH, _UPDATES_PER_TASK // point.cell_updates))
            return offered.split(task_length(instances, most, 2 * self.lanes(point)))[0]
        most = max(1, card.batch_cells // point.model.cells)
        task = offered.split(task_length(instances, most, len(cards)))[0]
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
            scheduler = _connect(scheduler)
            stack.callback(_disconnect, scheduler)
        if not isinstance(scheduler, Client):
            raise InputTypeError(
                f"scheduler must be an address or a Dask Client, not {scheduler!r}"
            )
        if scheduler.asynchronous or scheduler.status != "running":
            raise InputValueError("the Dask Client must be open, and not asynchronous")
        workers = ClusterWorkers(scheduler, backend)
        stack.callback(workers.close)
        try:
            yield workers.run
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


def _disconnect(client: Client) -> None:
    with suppress(TimeoutError):
        client.close(timeout=ANSWER_SECONDS)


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


def run_task(task: Task, jobs: tuple[Job, ...], backend: str, expected: str) -> Finished:
    """Run on a worker, with the backend that is best on that worker's machine."""
    if release() != expected:  # A worker may get a task before the monitor has seen it.
        raise wrong_release(get_worker().address, f"bml-traffic {release()}", expected)
    with _choosing:
        choice = _choose(backend, jobs, run_ensemble)
    try:
        runner = runner_for(choice.name, task)
    except BackendUnavailableError:
        if backend != AUTO:
            raise
        # The task's point was not among `jobs`. A card that was wrong on it is now passed over.
        with _choosing:
            _choose.cache_clear()
            choice = _choose(backend, jobs, run_ensemble)
        runner = runner_for(choice.name, task)
    ensemble = runner.run(task, 1, SECONDS_PER_BATCH, lambda fraction: None)
    if not choice.backend.on_gpu:
        return Finished(ensemble, Origin.of(choice))
    cells = max(batch_length(choice.backend, job.model) * job.model.cells for job in jobs)
    card = GpuWorker(get_worker().address, cells, gpu_lanes(choice.backend))
    return Finished(ensemble, Origin.of(choice), card)
