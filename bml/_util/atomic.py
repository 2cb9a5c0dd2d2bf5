"""Writing files so that a crash or a full disk leaves the old contents or the new, never part."""

import os
import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PARTIAL_PREFIX = ".partial-"

_PAUSES = (0.01, 0.03, 0.1, 0.3, 1, 1, 1, 1)


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` if the block succeeds."""
    partial = path.with_name(f"{PARTIAL_PREFIX}{secrets.token_hex(6)}{path.suffix}")
    try:
        yield partial
        _flush(partial, os.O_RDWR)
        retrying(lambda: partial.replace(path))
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # Not every system can flush a directory.
        _flush(path.parent, os.O_RDONLY)


def retrying(change: Callable[[], object]) -> None:
    """Windows refuses to replace, rename or delete a file while a reader has it open."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            change()
            return
        time.sleep(pause)
    change()


def _flush(path: Path, mode: int) -> None:
    descriptor = os.open(path, mode)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
