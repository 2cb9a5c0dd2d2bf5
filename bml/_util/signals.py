"""Ctrl-C, and the SIGTERM with which a batch scheduler ends a job."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

_Handler = Callable[[int, FrameType | None], object]


@contextmanager
def sigterm_as_interrupt() -> Iterator[None]:
    """Make SIGTERM raise `KeyboardInterrupt`, unless the program handles it itself."""
    with _handling(signal.SIGTERM, _interrupt_once, instead_of=signal.SIG_DFL):
        yield


@contextmanager
def deferred_interrupts() -> Iterator[Callable[[], bool]]:
    """Yield a function that says whether to stop. Only a second Ctrl-C interrupts at once."""
    received: list[int] = []

    def remember(number: int, frame: FrameType | None) -> None:
        if received and number == signal.SIGINT:
            raise KeyboardInterrupt
        received.append(number)

    with (
        _handling(signal.SIGINT, remember, instead_of=signal.default_int_handler),
        _handling(signal.SIGTERM, remember, instead_of=_interrupt_once),
    ):
        yield lambda: bool(received)


def _interrupt_once(number: int, frame: FrameType | None) -> None:
    # A batch script may pass on a signal that also came directly, just as the work is saved.
    signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


@contextmanager
def _handling(number: int, handler: _Handler, instead_of: _Handler | int) -> Iterator[None]:
    is_main_thread = threading.current_thread() is threading.main_thread()
    if not is_main_thread or signal.getsignal(number) != instead_of:
        yield
        return
    signal.signal(number, handler)
    try:
        yield
    finally:
        signal.signal(number, instead_of)
