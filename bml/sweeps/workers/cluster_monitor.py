"""Watches a Dask cluster for lost workers, wrong releases and a scheduler that does not answer."""

import logging
import math
import re
from concurrent.futures import CancelledError, ThreadPoolExecutor
from importlib.metadata import version
from time import monotonic

from distributed import Client

from bml._util.release import release

log = logging.getLogger("bml")

ANSWER_SECONDS = 10.0
_ATTEMPTS = 6
_RECOUNT_SECONDS = 2.0
_STEADY_SECONDS = 3.0
_SILENT_SECONDS = 20.0
_REMINDER_SECONDS = 300.0
_ASKED_AT_ONCE = 32


class ClusterMonitor:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._checked: set[str] = set()
        self._reminded_at: float | None = None
        self._counted_at = monotonic()
        self._lost_at = -math.inf
        self.is_frozen = False
        self.threads: dict[str, int] = {}
        """The number of threads of each worker that answers, by its address."""
        self.silent: dict[str, float] = {}
        """When each worker that has never answered was last asked, by its address."""
        self._recount()

    @property
    def is_steady(self) -> bool:
        """Whether no worker was lost in the few seconds before the workers were last counted."""
        return self._counted_at > self._lost_at + _STEADY_SECONDS

    def note_loss(self) -> None:
        self._lost_at = monotonic()

    def look(self) -> None:
        """Recount the workers when due. Warn if there are none, and raise on a fatal problem."""
        if monotonic() > self._counted_at + _RECOUNT_SECONDS:
            self._recount()
        if self.threads:
            self._reminded_at = None
        elif self._reminded_at is None or monotonic() > self._reminded_at + _REMINDER_SECONDS:
            self._reminded_at = monotonic()
            state = "has lost all its workers" if self._checked else "has no workers yet"
            log.warning("The scheduler %s; waiting for one to join. Ctrl-C stops the sweep", state)

    def _recount(self) -> None:
        before, threads = self.threads, self._ask_for_threads()
        self.silent = {k: since for k, since in self.silent.items() if k in threads}
        waiting = {k for k, since in self.silent.items() if monotonic() < since + _SILENT_SECONDS}
        if newcomers := sorted(threads.keys() - self._checked - waiting):
            self._check(newcomers)
        self.threads = {k: count for k, count in threads.items() if k not in self.silent}
        if before.keys() - self.threads.keys():
            self.note_loss()
        self._counted_at = monotonic()

    def _ask_for_threads(self) -> dict[str, int]:
        for attempt in range(_ATTEMPTS):
            if self._client.status != "running":
                raise CancelledError
            try:
                return dict(self._client.nthreads(callback_timeout=ANSWER_SECONDS))
            except TimeoutError:
                if not attempt:
                    log.warning("The scheduler has not answered for %g s", ANSWER_SECONDS)
        self.is_frozen = True
        raise RuntimeError(
            f"the Dask scheduler has not answered for {_ATTEMPTS * ANSWER_SECONDS:g} s. "
            "Finished work in a folder is kept, and the same command resumes"
        )

    def _check(self, workers: list[str]) -> None:
        with ThreadPoolExecutor(_ASKED_AT_ONCE) as pool:  # Asked together, one could hold up all.
            answers = list(pool.map(self._ask_for_release, workers))
        for worker, answer in zip(workers, answers, strict=True):
            if isinstance(answer, TimeoutError):
                if worker not in self.silent:
                    log.warning("The Dask worker %s does not answer, and gets no work", worker)
                self.silent[worker] = monotonic()
            elif answer == release():
                self._checked.add(worker)
                self.silent.pop(worker, None)
            elif found := _installed(answer):
                raise wrong_release(worker, found, release())

    def _ask_for_release(self, worker: str) -> object:
        seconds = ANSWER_SECONDS / 10 if worker in self.silent else ANSWER_SECONDS
        try:
            answers = self._client.run(
                release, workers=[worker], on_error="return", callback_timeout=seconds
            )
        except TimeoutError as error:
            return error
        return answers.get(worker)


def _installed(answer: object) -> str | None:
    """Describe a worker's bml-traffic from its answer, or return None if the worker has left."""
    if isinstance(answer, str):
        return f"bml-traffic {answer}"
    if re.search(r"No module named \W+bml\W*$", repr(answer)):
        return "no bml-traffic"
    if re.search("ModuleNotFoundError|ImportError|AttributeError|PackageNotFound", repr(answer)):
        return f"another bml-traffic, or a broken one ({answer})"
    return None


def wrong_release(worker: str, found: str, expected: str) -> RuntimeError:
    return RuntimeError(
        f"the Dask worker {worker} has {found}, but the sweep was started with {expected}; "
        "install that one on every machine, and restart the workers"
    )


def other_dask(trouble: str) -> RuntimeError:
    return RuntimeError(
        f"{trouble}, while this machine has Dask {version('dask')}. Dask needs the same version "
        "everywhere; install it on the scheduler and the workers, and restart them"
    )
