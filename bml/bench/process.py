"""A backend in a process of its own, so that a crash, a hang or a lack of memory ends only that."""

import os
import pickle
import signal
import subprocess
import sys
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from threading import Thread
from time import monotonic
from typing import IO, TypeVar, cast

from bml.bench.results import Entrant, Plan, Sample
from bml.bench.worker import Worker
from bml.bench.workloads import WORKLOADS, Effort
from bml.contract import BackendError

T = TypeVar("T")

_ENDED = object()


class OutOfTimeError(BackendError):
    """The backend gave no answer in the time allowed, and its process was ended."""


class BackendProcess:
    """`factory`, as "module:Class", names a backend that is not registered."""

    def __init__(self, name: str, factory: str | None = None) -> None:
        self.name = name
        self._factory = factory
        self._child: _Child | None = None

    def start(self, timeout: float) -> Entrant:
        self._child = _Child()
        return self.call(timeout, Worker.open, self.name, self._factory)

    def prepare(
        self, workload: str, size: int, threads: int, effort: Effort, timeout: float
    ) -> Plan:
        deadline = monotonic() + timeout
        if self._child is None and (problem := self.start(timeout).problem):
            self.close()
            raise BackendError(problem)
        arguments = WORKLOADS[workload], size, threads, effort
        return self.call(deadline - monotonic(), Worker.prepare, *arguments)

    def sample(self, timeout: float) -> Sample:
        return self.call(timeout, Worker.sample)

    def call(self, timeout: float, function: Callable[..., T], *arguments: object) -> T:
        """Return `function(worker, *arguments)` as computed over there, or raise `BackendError`."""
        assert self._child is not None
        try:
            return cast(T, self._child.ask((function, arguments), timeout))
        except BaseException:
            self.close()  # A device that has failed once is not to be trusted.
            raise

    def close(self) -> None:
        if self._child is not None:
            self._child.end()
            self._child = None


class _Child:
    def __init__(self) -> None:
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", "from bml.bench.worker import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            )
        except OSError as error:
            raise BackendError(f"cannot start a process: {error}") from error
        self._replies: SimpleQueue[object] = SimpleQueue()
        self._last_words: deque[bytes] = deque(maxlen=1)
        self._listener = Thread(target=self._listen, args=[self._process.stderr], daemon=True)
        self._listener.start()
        Thread(target=self._receive, args=[self._process.stdout], daemon=True).start()

    def ask(self, request: object, timeout: float) -> object:
        assert self._process.stdin is not None
        with suppress(OSError):  # If it has died, the reply says so.
            self._process.stdin.write(pickle.dumps(request))
            self._process.stdin.flush()
        deadline = monotonic() + timeout
        while (left := deadline - monotonic()) > 0:
            with suppress(Empty):
                reply = self._replies.get(timeout=min(left, 0.5))  # Windows sees Ctrl-C between.
                if reply is _ENDED:
                    raise BackendError(self._cause_of_death())
                if isinstance(reply, BackendError):
                    raise reply
                return reply
        raise OutOfTimeError(f"no answer within {max(timeout, 0):.2g} s")

    def end(self) -> None:
        assert self._process.stdin is not None
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._process.stdin.close()

    def _receive(self, pipe: IO[bytes]) -> None:
        with pipe, suppress(Exception):  # Whatever cuts the stream short, it is over.
            while True:
                self._replies.put(pickle.load(pipe))
        self._replies.put(_ENDED)

    def _listen(self, pipe: IO[bytes]) -> None:
        with pipe:
            self._last_words.extend(line for line in pipe if line.strip())

    def _cause_of_death(self) -> str:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(1)
        self.end()
        self._listener.join(1)
        code = self._process.returncode
        cause = f"exit status {code}" if code >= 0 else signal.strsignal(-code)
        if sys.platform != "win32" and code == -signal.SIGKILL:
            cause = "killed, most likely for lack of memory"
        said = b"".join(self._last_words).decode(errors="replace").strip()
        return f"its process died ({cause})" + (f": {said}" if said else "")
