"""Calls in a child process, so that a crash, a hang or a broken CUDA context costs one step."""

import traceback
from collections.abc import Callable
from functools import partial
from threading import Timer
from time import monotonic
from typing import TypeVar

from bml._util.process import ChildProcess, ProcessDiedError
from tools.card.failures import Failure, failure_from, failure_of

T = TypeVar("T")


class Isolated:
    """The process is kept for the next call, unless this one fails."""

    def __init__(self, prepare: Callable[[], object] | None = None) -> None:
        self._prepare = prepare
        self._child: ChildProcess | None = None

    def call(self, function: Callable[[], T], timeout: float) -> T | Failure:
        deadline, prepare = monotonic() + timeout, None if self._child else self._prepare
        child = self._child = self._child or ChildProcess()
        (watchdog := Timer(timeout, child.kill)).start()
        try:
            result: T | Failure = child.call(partial(_caught, prepare, function))
        except ProcessDiedError as error:
            result = failure_of("Its process died.", str(error))
            if monotonic() >= deadline:
                result = Failure(f"It was stopped after {timeout:.0f} s.")
        finally:
            watchdog.cancel()
        if isinstance(result, Failure) or monotonic() >= deadline:
            self.close()
        return result

    def close(self) -> None:
        if self._child:
            self._child.close()
            self._child = None


def _caught(prepare: Callable[[], object] | None, function: Callable[[], T]) -> T | Failure:
    try:
        if prepare:
            prepare()
        return function()
    except Exception as error:
        return failure_from(error, traceback.format_exc())
