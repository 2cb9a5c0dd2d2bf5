"""Looks up the timings of jobs like a given one, and keeps this machine's timings on disk."""

import hashlib
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, cached_property
from pathlib import Path

import msgspec

from bml._util.atomic import atomic_path
from bml.backend.auto.job import JobCategory
from bml.backend.auto.results import Result

_FORMAT = 3
_SECONDS_BETWEEN_READS = 10.0
_DAY = 24 * 3600
_FARTHEST_GUIDE = 4.0


class Timings:
    """The results of backends by the category of their job. A later result replaces an earlier."""

    def __init__(self, results: Iterable[Result] = ()) -> None:
        self._index: dict[JobCategory, dict[str, Result]] = {}
        for result in results:
            if result.category:
                self._index.setdefault(result.category, {})[result.backend] = result
        self.results = [result for row in self._index.values() for result in row.values()]
        self.near = cache(self._near)

    def _near(
        self, category: JobCategory, within: float = _FARTHEST_GUIDE
    ) -> list[dict[str, Result]]:
        """Return the results by backend of each similar category, the most similar first."""
        similar = (other for other in self._index if category.distance(other) <= within)
        return [self._index[other] for other in sorted(similar, key=category.distance)]

    def nearest(
        self, backend: str, category: JobCategory, within: float = _FARTHEST_GUIDE
    ) -> Result | None:
        """Return a backend's timing on the most similar job, if it has any."""
        own = (row[backend] for row in self.near(category, within) if backend in row)
        return next((result for result in own if result.rates), None)

    def of(self, backend: str, category: JobCategory) -> Result | None:
        return self._index.get(category, {}).get(backend)

    def was_wrong(self, backend: str) -> bool:
        """Whether a backend ever gave a wrong result. Under a rule, the rule may be at fault."""
        return any((r.backend, r.status, r.rule) == (backend, "wrong", "") for r in self.results)


class TimingCache:
    """The stored timings, in one JSON file for each combination of hardware and versions.

    A damaged or unwritable file is ignored.
    """

    def __init__(self, folder: Path) -> None:
        self._folder, self._timings, self._next_read = folder, Timings(), 0.0

    @property
    def timings(self) -> Timings:
        if time.monotonic() >= self._next_read:
            self._read()
        return self._timings

    def add(self, new: Iterable[Result]) -> None:
        self._read(*new)
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(self._path) as partial:
                partial.write_bytes(msgspec.json.encode(self._timings.results))

    @contextmanager
    def sole_timer(self, timeout: float) -> Iterator[None]:
        """Hold a lock so that no other thread or process times backends. Wait `timeout` at most."""
        from filelock import FileLock

        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):  # A timeout is an OSError too.
                self._folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(self._path.with_suffix(".lock"), max(0, timeout)))
            self._read()  # Whoever went first may have done our work.
            yield

    @cached_property
    def _path(self) -> Path:
        from bml.backend.environment import current_environment

        key = hashlib.sha256(f"{_FORMAT} {current_environment()}".encode()).hexdigest()
        return self._folder / f"{key[:20]}.json"

    def _read(self, *new: Result) -> None:
        stored: list[Result] = []
        with suppress(OSError, ValueError, RecursionError, msgspec.DecodeError):
            self._folder.stat()  # Spares a first run the look at hardware and versions.
            stored = msgspec.json.decode(self._path.read_bytes(), type=list[Result])
        results = sorted([*stored, *self._timings.results, *new], key=lambda result: result.date)
        self._timings = Timings(r for r in results if abs(time.time() - r.date) < _lifetime(r))
        self._next_read = time.monotonic() + _SECONDS_BETWEEN_READS


def _lifetime(result: Result) -> float:
    if result.status == "wrong" or (result.rates and not result.is_disturbed):
        return 90 * _DAY
    return 600 if result.is_disturbed else _DAY
