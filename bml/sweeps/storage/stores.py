"""Where finished instances go: into memory, or durably into a folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import pandas as pd
from filelock import FileLock, Timeout

from bml._util.atomic import PARTIAL_PREFIX, atomic_path
from bml._util.errors import InputValueError
from bml.sweeps.parameters import Point, Request
from bml.sweeps.result import Sweep
from bml.sweeps.statistics.ensemble_sums import EnsembleSums, missing_ranges
from bml.sweeps.statistics.summary import SummaryRow, summarise
from bml.sweeps.storage import netcdf
from bml.sweeps.storage.folder import Folder
from bml.sweeps.storage.manifest import Manifest, new_session

COMMIT_SECONDS = 1.0
MAX_CHUNKS = 32
"""How many chunks of a point may pile up before they are folded into its file."""
_WORK_PER_COMMIT = 30
"""Commits that are slow, for long series or a slow disk, are this many times their cost apart."""


class MemoryStore:
    def __init__(self, request: Request) -> None:
        self.missing = {point: [range(count)] for point, count in request.instances.items()}
        """The instances that had to be computed when the store was opened."""
        self.session = new_session()
        self._request = request
        self._ensembles = {point: EnsembleSums.empty(point) for point in request.instances}
        self._began = monotonic()

    def add(self, point: Point, ensemble: EnsembleSums) -> None:
        self._ensembles[point] += ensemble

    def commit_if_due(self) -> None:
        self.session["seconds"] = round(monotonic() - self._began, 3)

    def result(self) -> Sweep:
        wanted = self._request.instances
        lines = [summarise(p, ensemble.rows, wanted[p]) for p, ensemble in self._ensembles.items()]
        manifest = Manifest(self._request, [self.session])
        return Sweep(manifest, lines, self._ensembles.__getitem__, None)


class _Unfinished(NamedTuple):
    """Replaced as a whole, so that Ctrl-C cannot find an instance in both parts or in neither."""

    saved: EnsembleSums
    unsaved: EnsembleSums


class FolderStore:
    """Every write replaces one file atomically, and each leaves a folder that can be resumed."""

    def __init__(self, folder: Folder, request: Request) -> None:
        """Take stock of the folder, without changing it."""
        self._began = monotonic()
        self._folder = folder
        earlier = folder.manifest_to_extend(request)
        request = request.spelled_as(earlier.request)
        self._manifest = replace(earlier, request=earlier.request.updated(request))
        self._wanted = self._manifest.request.instances
        self.session = new_session()
        self.missing: dict[Point, list[range]] = {}
        self._lines: dict[Point, SummaryRow] = {}
        self._damaged: list[Path] = []
        self._superseded: list[Path] = []
        self._unfolded: list[Point] = []
        for point in self._wanted:
            self._take_stock(point, asked_for=point in request.instances)
        self._to_come = {point: sum(map(len, gaps)) for point, gaps in self.missing.items()}
        self._unfinished: dict[Point, _Unfinished] = {}
        self._next_commit = monotonic() + COMMIT_SECONDS
        self._has_news = False

    def _take_stock(self, point: Point, asked_for: bool) -> None:
        stored = self._folder.read(point, with_sums=False)
        rows = stored.ensemble.rows
        self._lines[point] = summarise(point, rows, self._wanted[point])
        self._damaged += stored.damaged
        self._superseded += stored.superseded
        gaps = missing_ranges(rows, self._wanted[point])
        if gaps and asked_for:
            self.missing[point] = gaps
        elif stored.chunks and not gaps:
            self._unfolded.append(point)

    def begin(self) -> None:
        """Record the request, and tidy up after an earlier writer that was stopped."""
        if self.missing:
            provenance = [*self._manifest.provenance, self.session]
            self._manifest = Manifest(self._manifest.request, provenance)  # In the newest format.
        _write(self._folder.manifest_file, self._manifest.to_json().encode())
        for directory in self._folder.path, self._folder.chunk_directory:
            self._superseded += directory.glob(f"{PARTIAL_PREFIX}*")
        for file in self._superseded:
            file.unlink()
        for file in self._damaged:
            file.replace(self._folder.path / f"{file.name}.damaged")
        for point in self._unfolded:
            self._fold(point, self._folder.ensemble(point))

    def add(self, point: Point, ensemble: EnsembleSums) -> None:
        if point not in self._unfinished:
            self._unfinished[point] = _Unfinished(
                self._folder.ensemble(point), EnsembleSums.empty(point)
            )
        saved, unsaved = self._unfinished[point]
        self._unfinished[point] = _Unfinished(saved, unsaved := unsaved + ensemble)
        self._has_news = True
        self._to_come[point] -= len(ensemble)
        if not self._to_come[point]:
            self._fold(point, saved + unsaved)
            del self._unfinished[point]

    def commit_if_due(self) -> None:
        if self._has_news and (began := monotonic()) >= self._next_commit:
            self.commit()
            self._next_commit = began + max(
                COMMIT_SECONDS, _WORK_PER_COMMIT * (monotonic() - began)
            )
            for point, (saved, _) in self._unfinished.items():
                if len(self._folder.chunk_files(point)) >= MAX_CHUNKS:
                    self._fold(point, saved)

    def commit(self) -> None:
        for point, (saved, unsaved) in list(self._unfinished.items()):
            if unsaved:
                self._folder.chunk_directory.mkdir(exist_ok=True)
                file = self._folder.chunk_file(point, unsaved.rows["instance"][0])
                _write(file, netcdf.encode(point, unsaved, with_means=False))
                self._unfinished[point] = _Unfinished(
                    saved := saved + unsaved, EnsembleSums.empty(point)
                )
                self._lines[point] = summarise(point, saved.rows, self._wanted[point])
        self.session["seconds"] = round(monotonic() - self._began, 3)
        _write(self._folder.manifest_file, self._manifest.to_json().encode())
        table = pd.DataFrame(self._lines.values()).to_csv(index=False, lineterminator="\n")
        _write(self._folder.summary_file, table.encode())
        self._has_news = False

    def result(self) -> Sweep:
        lines = list(self._lines.values())
        return Sweep(self._manifest, lines, self._folder.ensemble, self._folder.path)

    def _fold(self, point: Point, ensemble: EnsembleSums) -> None:
        _write(self._folder.point_file(point), netcdf.encode(point, ensemble, with_means=True))
        self._lines[point] = summarise(point, ensemble.rows, self._wanted[point])
        for chunk in self._folder.chunk_files(point):
            chunk.unlink()
        with suppress(OSError):  # Other points may still have chunks.
            self._folder.chunk_directory.rmdir()


Store = MemoryStore | FolderStore


@contextmanager
def open_store(folder: Folder | None, request: Request) -> Iterator[Store]:
    """Yield the store as its only writer, and save what has finished however the block ends."""
    if folder is None:
        yield MemoryStore(request)
        return
    folder.manifest_to_extend(request)  # Refuse before even a lock file is made.
    with _locked(folder):
        store = FolderStore(folder, request)
        store.begin()
        try:
            yield store
        except BaseException:
            with suppress(OSError):  # The first error is the one to report.
                store.commit()
            raise
        store.commit()


@contextmanager
def _locked(folder: Folder) -> Iterator[None]:
    """The system releases the lock when its holder dies, so none is ever left stale."""
    folder.path.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder.lock_file)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputValueError(
            f"another sweep is writing to {folder.path}; wait for it, or choose another folder"
        ) from None
    try:
        yield
    finally:
        lock.release()


def _write(path: Path, data: bytes) -> None:
    if path.exists() and path.stat().st_size == len(data) and path.read_bytes() == data:
        return
    try:
        with atomic_path(path) as partial:
            partial.write_bytes(data)
    except OSError as error:
        raise OSError(
            error.errno,
            f"cannot write {path}: {error.strerror}. The work saved so far is safe; "
            "once that is put right, the same command resumes",
        ) from error
