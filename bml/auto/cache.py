"""The timings known for this machine. Nothing that happens to their file can stop a run."""

import hashlib
import json
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path

from bml.atomic import atomic_path
from bml.auto.kind import Kind
from bml.bench.records import from_json

_FORMAT = 1
_SECONDS_BETWEEN_LOOKS = 1.0
_DAY = 24 * 3600
_LIFE_OF_A_FINDING, _LIFE_OF_A_SETBACK = 90 * _DAY, _DAY


@dataclass(frozen=True)
class Timing:
    """What came of timing a backend on one kind of job."""

    backend: str
    kind: Kind
    rate: float = 0.0
    """Cell updates per second, or 0 if it could not be timed."""
    device: str = ""
    start_seconds: float = 0.0
    wrong: bool = False
    """Whether its results differed from the spec."""
    gave_up_after: float | None = None
    """The seconds that were not enough to time it."""
    date: float = field(default_factory=time.time)

    @property
    def is_current(self) -> bool:
        life = _LIFE_OF_A_FINDING if self.rate or self.wrong else _LIFE_OF_A_SETBACK
        return abs(time.time() - self.date) < life


Timings = dict[Kind, dict[str, Timing]]


class Cache:
    """One JSON file for each combination of hardware and versions."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._state: tuple[object, Timings] = None, {}
        self._next_look = 0.0
        self._unsaved: list[Timing] = []
        self._updating = threading.Lock()
        self._timing = threading.Lock()

    def timings(self) -> Timings:
        """The same object is returned for as long as nothing changes."""
        stamp, timings = self._state
        if time.monotonic() < self._next_look:  # A look at the file costs a tenth of a small run.
            return timings
        with self._updating:
            if stamp != (now := [self._file_stamp()]):
                self._state = now, _index([*self._read(), *self._unsaved])
            self._next_look = time.monotonic() + _SECONDS_BETWEEN_LOOKS
            return self._state[1]

    def add(self, new: Iterable[Timing]) -> None:
        """Keep timings: on disk if that can be written, and otherwise for this process."""
        with self._updating:
            unsaved = [*self._unsaved, *new]
            merged = _index([*self._read(), *unsaved])
            rows = [asdict(timing) for row in merged.values() for timing in row.values()]
            with suppress(OSError):
                self._folder.mkdir(parents=True, exist_ok=True)
                with atomic_path(self._path) as partial:
                    partial.write_text(json.dumps(rows))
                unsaved = []
            self._unsaved = unsaved
            self._state = [self._file_stamp()], merged

    @contextmanager
    def sole_timer(self, timeout: float) -> Iterator[bool]:
        """Wait until no other thread or process is timing, and yield whether that came about."""
        from filelock import FileLock, Timeout

        deadline = time.monotonic() + timeout
        with ExitStack() as stack:
            if alone := self._timing.acquire(timeout=timeout):
                stack.callback(self._timing.release)
                try:
                    self._folder.mkdir(parents=True, exist_ok=True)
                    left = max(0.0, deadline - time.monotonic())
                    stack.enter_context(FileLock(self._path.with_suffix(".lock"), timeout=left))
                except Timeout:
                    alone = False
                except (OSError, NotImplementedError):
                    pass  # Where no lock can be made, nothing is shared either.
            self._next_look = 0.0  # Whoever went first may have done our work.
            yield alone

    @cached_property
    def _path(self) -> Path:
        from bml.bench.environment import current_environment

        key = hashlib.sha256(f"{_FORMAT} {current_environment()}".encode()).hexdigest()
        return self._folder / f"{key[:20]}.json"

    def _file_stamp(self) -> object:
        try:
            self._folder.stat()  # Spares a first run the look at hardware and versions.
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_mtime_ns, status.st_size

    def _read(self) -> list[Timing]:
        if self._file_stamp():
            with suppress(OSError, ValueError, RecursionError):
                return from_json(list[Timing], json.loads(self._path.read_bytes()))
        return []


def _index(timings: list[Timing]) -> Timings:
    index: Timings = {}
    for timing in timings:
        if timing.is_current:
            index.setdefault(timing.kind, {})[timing.backend] = timing
    return index
