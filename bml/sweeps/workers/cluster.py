"""Runs a sweep's tasks on a Dask cluster. The workers return results and write no sweep files."""

import logging
import threading
from collections import Counter, deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError, Executor, Future
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache, partial
from heapq import nlargest
from importlib.metadata import version
from queue import SimpleQueue
from time import perf_counter
from typing import Any

import dask
from dask.utils import parse_timedelta
from distributed import Client, KilledWorker, get_worker

from bml._util.errors import InputTypeError, InputValueError
from bml._util.release import release
from bml.backend.auto import choose_backend
from bml.backend.auto.job import Job
from bml.backend.contract import BackendUnavailableError, batch_length
from bml.backend.registry import AUTO
from bml.sweeps.parameters import Missing, Point
from bml.sweeps.workers.cluster_monitor import (
    ANSWER_SECONDS,
    ClusterMonitor,
    other_dask,
    wrong_release,
)
from bml.sweeps.workers.dispatch import Dispatch
from bml.sweeps.workers.local import run_ensemble
from bml.sweeps.workers.parcels import OtherCodeError, Parcel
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
"""The most cell updates in a task for a CPU worker, which take one core some seconds."""
_MAX_TASK_LENGTH = 2**14
_MIN_THREADS = 4
"""The fewest threads that a cluster is assumed to have, so that an empty one still gets tasks."""
_GROWTH = 6
"""The factor by which the queued work should make an adaptive cluster want to grow."""
_MOST_QUEUED, _TASKS_AVERAGED = 2048, 32
_ATTEMPTS = 3
_MISUNDERSTANDINGS = TypeError, KeyError, AttributeError
"""The errors that are raised when the scheduler runs another version of Dask."""
_CONNECT_SECONDS = 10
_JOBS_SENT = 32
"""How many of the costliest points are sent with each task, for the choice of a backend."""

_choosing = threading.Lock()
_choose = lru_cache(maxsize=64)(choose_backend)


class ClusterWorkers:
    """A whole Dask cluster, presented to `Dispatch` as a single device."""

    def __init__(self, client: Client, backend: str) -> None:
        self._client = client
        self._backend = backend
        self._executors: dict[tuple[tuple[str, ...], bool], Executor] = {}
        self._bound: dict[Future[Finished], tuple[Task, Future[Finished], tuple[str, ...]]] = {}
        """The unfinished tasks that only certain workers may run, with their result and those."""
        self._stranded: set[Future[Finished]] = set()
        self._cards: dict[str, GpuWorker] = {}
        self._meant_for: dict[Task, str] = {}
        """The address of the GPU worker that each unfinished GPU task was sized for."""
        self._jobs: tuple[Job, ...] = ()
        self._instances: dict[Point, int] = {}
        self._announced: set[tuple[str, str]] = set()
        self._monitor = ClusterMonitor(client)
        scheduler: Any = client.scheduler  # `Client.get_versions` would wait for every worker too.
        versions: Any = client.sync(scheduler.versions, callback_timeout=ANSWER_SECONDS)
        self.scheduler_version = versions["packages"]["dask"]
        self._task_seconds = deque[float](maxlen=_TASKS_AVERAGED)
        self._lost = SimpleQueue[tuple[Task, Future[Finished], KilledWorker]]()
        self._losses = Counter[Task]()
        target = parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
        self._queued_seconds = _GROWTH * target

    @property
    def queue_depth(self) -> int:
        """The number of tasks to queue per thread, enough to make an adaptive cluster grow."""
        seconds = self._task_seconds.copy()
        is_mixed = self._cards and self._monitor.threads.keys() - self._cards.keys()
        if is_mixed or len(seconds) < _TASKS_AVERAGED:  # Tasks are cut to suit the free workers.
            return 2
        wanted = self._queued_seconds * len(seconds) / max(sum(seconds), 1e-6)
        return max(2, int(min(wanted, _MOST_QUEUED / self._threads)))

    @property
    def _threads(self) -> int:
        return max(_MIN_THREADS, sum(self._monitor.threads.values()))

    def run(self, missing: Missing, keep: Keep) -> Generator[float, None, None]:
        jobs = jobs_for(missing, threads=1)
        self._jobs = tuple(nlargest(_JOBS_SENT, jobs.values(), lambda job: job.likely_updates))
        self._instances = {point: job.instances for point, job in jobs.items()}
        for fraction in Dispatch([self], missing).run(keep):
            self._monitor.look()
            if self._monitor.threads:
                self._free_stranded_tasks()
            while not self._lost.empty() and self._monitor.is_steady:
                self._send_again(*self._lost.get())
            yield fraction

    def tasks_at_once(self, point: Point) -> int:
        return self._threads

    def submit(self, task: Task) -> Future[Finished]:
        self._send(task, result := Future[Finished]())
        return result

    def _send_again(self, task: Task, result: Future[Finished], error: KilledWorker) -> None:
        self._losses[task] += 1
        if self._losses[task] < _ATTEMPTS:
            self._send(task, result)
        else:
            result.set_exception(error)

    def _send(self, task: Task, result: Future[Finished]) -> None:
        without_card = (
            tuple(self._monitor.threads.keys() - self._cards.keys()) if self._cards else ()
        )
        workers = (self._meant_for[task],) if task in self._meant_for else without_card
        # Dask would hand a task that only prefers some workers to a silent one, which seems idle.
        if is_bound := bool(self._monitor.silent):
            workers = workers or tuple(self._monitor.threads)
            if not workers:
                self._bound[Future()] = task, result, ()
                return
        if (workers, is_bound) not in self._executors:
            where = {"workers": workers, "allow_other_workers": not is_bound} if workers else {}
            self._executors[workers, is_bound] = self._client.get_executor(pure=False, **where)
        future = self._executors[workers, is_bound].submit(
            run_task, Parcel.of(task, self._jobs), self._backend, release()
        )
        if is_bound:
            self._bound[future] = task, result, workers
        future.add_done_callback(partial(self._receive, task, result))

    def _free_stranded_tasks(self) -> None:
        """Send again each task that is bound to workers which have all left."""
        for future, (task, result, workers) in list(self._bound.items()):
            if self._monitor.threads.keys().isdisjoint(workers) and not future.done():
                self._stranded.add(future)
                self._bound.pop(future, None)
                future.cancel()
                self._meant_for.pop(task, None)
                self._send(task, result)

    def fraction_done(self, task: Task) -> float:
        return 0.0

    def cancel(self, task: Task) -> None:
        """Do nothing, as Dask cannot stop a running task."""

    def close(self) -> None:
        """Cancel what has not started. The results of running tasks are dropped."""
        for executor in self._executors.values():
            # This waits for the scheduler's answer, which may never come.
            cancel = threading.Thread(target=executor.shutdown, args=[False], daemon=True)
            cancel.start()
            cancel.join(0 if self._monitor.is_frozen else ANSWER_SECONDS)

    def first_task(self, offered: Task) -> Task:
        """Return the first part of `offered`, sized for a GPU in need of work or for a core."""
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
            return offered.split(task_length(instances, most, 2 * self.tasks_at_once(point)))[0]
        most = max(1, card.batch_cells // point.model.cells)
        task = offered.split(task_length(instances, most, len(cards)))[0]
        self._meant_for[task] = card.address
        return task

    def _receive(self, task: Task, result: Future[Finished], future: Future[Finished]) -> None:
        if future in self._stranded:
            return
        self._bound.pop(future, None)
        self._meant_for.pop(task, None)
        error = CancelledError() if future.cancelled() else future.exception()
        if isinstance(error, KilledWorker):
            # Dask blames each death on all the tasks of that worker. When a queue ends many
            # workers in a row, a task passes from one to the next, and soon has too much blame.
            self._monitor.note_loss()
            self._lost.put((task, result, error))
        elif error:
            result.set_exception(error)
        else:
            self._learn_from(future.result())
            result.set_result(future.result())

    def _learn_from(self, finished: Finished) -> None:
        self._task_seconds.append(finished.seconds)
        if card := finished.card:
            self._cards[card.address] = card
        if (device := finished.origin[:2]) not in self._announced:
            self._announced.add(device)
            log.info("A worker runs with %s", finished.origin)


@contextmanager
def cluster_workers(scheduler: object, backend: str) -> Iterator[Dispatcher]:
    """Yield a function that runs work on the cluster of `scheduler`, an address or a `Client`.

    A client that is passed in is left open.
    """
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
                f"workers died again and again on one task, in each of {_ATTEMPTS} attempts, "
                "perhaps for lack of memory; see their logs. Finished work in a folder is kept"
            ) from error
        except (CancelledError, *_MISUNDERSTANDINGS) as error:
            if (found := workers.scheduler_version) != version("dask"):
                raise other_dask(f"the scheduler has Dask {found} and gave up the work") from error
            if not isinstance(error, CancelledError):
                raise
            raise RuntimeError(
                "the Dask scheduler was lost, or cancelled the work. "
                "Finished work in a folder is kept, and the same command resumes"
            ) from error


def _disconnect(client: Client) -> None:
    with suppress(TimeoutError):
        client.close(timeout=ANSWER_SECONDS)


class _TidyClient(Client):
    """A client that closes itself if it fails to connect.

    Left to the garbage collector, its closing can deadlock with the start of the next client.
    """

    def start(self, **options: Any) -> None:
        try:
            super().start(**options)  # type: ignore[no-untyped-call]
        except Exception:
            _disconnect(self)
            raise


def _connect(address: str) -> Client:
    if not address.strip():
        raise InputValueError("the scheduler's address is empty; it looks like tcp://HOST:8786")
    try:
        return _TidyClient(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except OSError as error:
        raise OSError(f"no Dask scheduler answers at {address}: {error}") from error
    except _MISUNDERSTANDINGS as error:
        raise other_dask(f"the scheduler at {address} did not understand a request") from error
    except ValueError as error:
        raise InputValueError(
            f"'{address}' is not an address like tcp://HOST:8786: {error}"
        ) from error


def run_task(parcel: Parcel, backend: str, expected: str) -> Finished:
    """Run a task on a Dask worker, after checking that the worker has the release `expected`."""
    if release() != expected:  # A worker may get a task before the monitor has seen it.
        raise wrong_release(get_worker().address, f"bml-traffic {release()}", expected)
    try:
        task, jobs = parcel.open()
    except OtherCodeError as error:
        raise OtherCodeError(
            f"the Dask worker {get_worker().address} cannot take this sweep, as {error}; give "
            "every machine the modules and files that your code uses, and restart the workers"
        ) from None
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
    began = perf_counter()
    ensemble = runner.run(task, 1, SECONDS_PER_BATCH, lambda fraction: None)
    finished = Finished(ensemble, Origin.of(choice), seconds=perf_counter() - began)
    if not choice.backend.on_gpu:
        return finished
    cells = max(batch_length(choice.backend, job.model) * job.model.cells for job in jobs)
    card = GpuWorker(get_worker().address, cells, choice.backend.batches_at_once)
    return finished._replace(card=card)
