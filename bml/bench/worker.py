"""The program that holds one backend while it is timed. `process.py` is the other end.

It reads pickled `(function, arguments)` from stdin, calls `function(worker, *arguments)`, and
writes the pickled result, or a `BackendError`, to stdout.
"""

import os
import pickle
import pkgutil
import sys
from time import perf_counter

from bml.bench.case import Case
from bml.bench.results import Entrant, Plan, Sample
from bml.bench.verify import WrongResultError
from bml.bench.workloads import Effort, Workload
from bml.contract import Backend, BackendError
from bml.registry import get_backend, status


class Worker:
    backend: Backend
    _case: Case | None

    def open(self, name: str, factory: str | None) -> Entrant:
        """Open a registered backend, or else the class that `factory` names."""
        began = perf_counter()
        if factory:
            self.backend = pkgutil.resolve_name(factory)()
            return Entrant(name, self.backend.device, perf_counter() - began, is_backend=False)
        if status(name, self_test=False).available and get_backend(name, self_test=False).emulated:
            return Entrant(name, problem="it is emulated, and emulated backends are never timed")
        found = status(name)
        if not found.available:
            return Entrant(name, problem=found.reason)
        self.backend = get_backend(name)
        return Entrant(name, found.device, perf_counter() - began)

    def prepare(self, workload: Workload, size: int, threads: int, effort: Effort) -> Plan:
        self._case = None  # Free the last one first.
        self._case = Case(self.backend, workload, size, threads, effort)
        return self._case.plan

    def sample(self) -> Sample:
        assert self._case is not None
        return self._case.sample()


def serve() -> None:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A backend may print.
    worker = Worker()
    while True:
        try:
            function, arguments = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        try:
            reply = function(worker, *arguments)
        except WrongResultError as error:
            reply = error
        except MemoryError as error:
            reply = BackendError(f"out of memory. {error}".strip())
        except Exception as error:
            reply = BackendError(f"{type(error).__name__}: {error}")
        pickle.dump(reply, replies)
        replies.flush()
