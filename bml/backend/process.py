"""A backend that is timed in a process of its own, so that a crash or a hang ends only that."""

import pkgutil
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache, partial
from threading import Timer
from time import monotonic, perf_counter
from typing import TypeVar

from bml._util.process import ChildProcess, ProcessDiedError
from bml.backend.contract import Backend, BackendError, BackendUnavailableError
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
        self._child: ChildProcess | None = None

    def start(self, timeout: float) -> BackendInfo:
        return self._ask(timeout, partial(_describe, self.name, self._factory))

    def call(self, timeout: float, function: Callable[..., T], *arguments: object) -> T:
        """Return `function(backend, *arguments)` from that process, or raise `BackendError`."""
        return self._ask(timeout, partial(_apply, self.name, self._factory, function, arguments))

    def close(self) -> None:
        if self._child is not None:
            self._child.close()
            self._child = None

    def _ask(self, timeout: float, function: Callable[[], T]) -> T:
        deadline = monotonic() + timeout
        try:
            child = self._child = self._child or ChildProcess()
            with ExitStack() as stack:
                stack.callback((watchdog := Timer(timeout, child.kill)).cancel)
                watchdog.start()
                return child.call(function)
        except BaseException as error:
            self.close()  # A device that has failed once is not to be trusted.
            if isinstance(error, WrongResultError) or not isinstance(error, Exception):
                raise
            if isinstance(error, ProcessDiedError) and monotonic() >= deadline:
                raise OutOfTimeError(f"no answer within {max(timeout, 0):.2g} s") from None
            raise BackendError(self._explained(error)) from error

    def _explained(self, error: Exception) -> str:
        if isinstance(error, BackendUnavailableError):
            return error.reason.removeprefix(f"backend '{self.name}' cannot run here: ")
        if isinstance(error, MemoryError):
            return f"out of memory. {error}".strip()
        return f"{type(error).__name__}: {error}".removeprefix("ProcessDiedError: ")


@cache
def _backend(name: str, factory: str) -> Backend:
    return pkgutil.resolve_name(factory)() if factory else get_real_backend(name)


def _describe(name: str, factory: str) -> BackendInfo:
    began = perf_counter()
    device = _backend(name, factory).device
    return BackendInfo(name, device, perf_counter() - began, is_backend=not factory)


def _apply(name: str, factory: str, function: Callable[..., T], arguments: tuple[object, ...]) -> T:
    return function(_backend(name, factory), *arguments)
