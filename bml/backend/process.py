"""A backend in a process of its own, so that a crash, a hang or a lack of memory ends only that.

The process reads a pickled `(function, arguments)` from stdin, and writes the pickled result of
`function(backend, *arguments)`, or a `BackendError`, to stdout. Without a function, it
writes the device and the seconds that starting the backend took.
"""

import os
import pickle
import pkgutil
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from tempfile import TemporaryFile
from threading import Timer
from time import monotonic, perf_counter
from typing import TypeVar, cast

from bml.backend.contract import BackendError, BackendUnavailableError
from bml.backend.registry import get_real_backend

T = TypeVar("T")


class OutOfTimeError(BackendError):
    """The backend gave no answer in the time allowed, and its process was ended."""


class WrongResultError(BackendError):
    """A backend's answer is not the model's, so its time means nothing."""


@dataclass(frozen=True)
class BackendInfo:
    """A backend, or a program to compare with. It is timed unless there is a `problem`."""

    name: str
    device: str = ""
    start_seconds: float = 0.0
    """To import it, open the device and pass the self-test."""
    problem: str = ""
    is_backend: bool = True


class BackendProcess:
    """`factory`, as "module:Class", names a backend that is not registered."""

    def __init__(self, name: str, factory: str = "") -> None:
        self.name, self._factory = name, factory
        self._child: subprocess.Popen[bytes] | None = None

    def start(self, timeout: float) -> BackendInfo:
        device, seconds = cast(tuple[str, float], self.call(timeout, None))
        return BackendInfo(self.name, device, seconds, is_backend=not self._factory)

    def call(self, timeout: float, function: Callable[..., T] | None, *arguments: object) -> T:
        """Return what `function` gives over there, or raise `BackendError`."""
        child = self._child = self._child or self._spawn()
        assert child.stdin and child.stdout  # noqa: PT018
        deadline, watchdog = monotonic() + timeout, Timer(timeout, child.kill)
        try:
            watchdog.start()
            try:
                child.stdin.write(pickle.dumps((function, arguments)))
                child.stdin.flush()
                reply = pickle.load(child.stdout)
            except (OSError, EOFError, pickle.UnpicklingError):
                late = OutOfTimeError(f"no answer within {max(timeout, 0):.2g} s")
                reply = late if monotonic() >= deadline else self._cause_of_death(child.wait())
            if isinstance(reply, BackendError):
                raise reply
            return cast(T, reply)
        except BaseException:
            self.close()  # A device that has failed once is not to be trusted.
            raise
        finally:
            watchdog.cancel()

    def close(self) -> None:
        if self._child is not None:
            with suppress(OSError), self._log, self._child:
                self._child.kill()
            self._child = None

    def _spawn(self) -> subprocess.Popen[bytes]:
        code = f"from {__name__} import serve; serve({self.name!r}, {self._factory!r})"
        try:
            self._log = TemporaryFile()  # noqa: SIM115
            return subprocess.Popen(
                [sys.executable, "-P", "-c", code],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))},
            )
        except OSError as error:
            raise BackendError(f"cannot start a process: {error}") from error

    def _cause_of_death(self, code: int) -> BackendError:
        cause = f"exit status {code}" if code >= 0 else signal.strsignal(-code)
        if sys.platform != "win32" and code == -signal.SIGKILL:
            cause = "killed, most likely for lack of memory"
        self._log.seek(0)
        said = self._log.read().decode(errors="replace").strip().splitlines()
        return BackendError(": ".join([f"its process died ({cause})", *said[-1:]]))


def serve(name: str, factory: str) -> None:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A backend may print.
    backend = None
    while sys.stdin.buffer.peek():  # type: ignore[union-attr]
        function, arguments = pickle.load(sys.stdin.buffer)
        try:
            if backend is None:
                began = perf_counter()
                backend = pkgutil.resolve_name(factory)() if factory else get_real_backend(name)
                description = backend.device, perf_counter() - began
            reply = function(backend, *arguments) if function else description
        except WrongResultError as error:
            reply = error
        except BackendUnavailableError as error:
            reply = BackendError(error.reason.removeprefix(f"backend '{name}' cannot run here: "))
        except MemoryError as error:
            reply = BackendError(f"out of memory. {error}".strip())
        except Exception as error:
            reply = BackendError(f"{type(error).__name__}: {error}")
        pickle.dump(reply, replies)
        replies.flush()
