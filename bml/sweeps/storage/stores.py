"""The two stores that receive a sweep's finished runs: one in memory, and one in a folder."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Ints
from bml._util.atomic import atomic_path, delete, partial_files, retrying
from bml._util.spreadsheets import csv_text
from bml.analysis.grouping import table_of
from bml.sweeps.parameters import Instances, Missing, Point, Request
from bml.sweeps.result import Sweep
from bml.sweeps.statistics.ensemble_sums import EnsembleSums, Rows, missing_ranges, require_alike
from bml.sweeps.statistics.summary import SummaryRow, summarise
from bml.sweeps.storage import netcdf
from bml.sweeps.storage.folder import Folder
from bml.sweeps.storage.manifest import VERSION, Manifest, Session, new_session

COMMIT_SECONDS = 1.0
_MOST_COMMIT_SECONDS = 10.0
MAX_CHUNKS = 32
"""The number of a point's partial files in `chunks/` at which they are merged into its file."""
_WORK_PER_COMMIT = 30
"""The wait between saves as a multiple of a save's duration, so that slow saves are rarer."""


class MemoryStore:
    def __init__(self, request: Request) -> None:
        self.missing = request.everything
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
        lines = [summarise(p, ensemble.rows, []) for p, ensemble in self._ensembles.items()]
        manifest = Manifest(self._request, [self.session])
        return Sweep(manifest, lines, self._ensembles.__getitem__, None)


class _Unfinished(NamedTuple):
    """A point's saved and unsaved results, in one tuple so that Ctrl-C cannot update only one."""

    saved: EnsembleSums
    unsaved: EnsembleSums


class FolderStore:
    """Saves finished runs into a folder. Each write is atomic, so a killed sweep can resume."""

    def __init__(
        self, folder: Folder, request: Request, only: Mapping[Point, Ints] | None = None
    ) -> None:
        """Read the folder to find the missing runs. `only` lists the instances wanted, by point."""
        self._began = monotonic()
        self._folder, self._only = folder, only
        earlier = folder.manifest_to_extend(request)
        request = request.spelled_as(earlier.request)
        self.manifest = replace(earlier, request=earlier.request.updated(request))
        folder.require_distinct_files(self.manifest.request)
        self.session = new_session()
        self.missing: Missing = {}
        self._lines: dict[Point, SummaryRow] = {}
        self._damaged: list[Path] = []
        self._superseded: list[Path] = []
        self._unfolded: list[Point] = []
        for point in self.manifest.request.instances:
            self._take_stock(point, request.instances.get(point, 0))
        self._to_come = {point: sum(map(len, gaps)) for point, gaps in self.missing.items()}
        self._unfinished: dict[Point, _Unfinished] = {}
        self._next_commit = monotonic() + COMMIT_SECONDS
        self._last_commit_seconds = 0.0
        self._has_news = False

    def _take_stock(self, point: Point, asked_for: int) -> None:
        stored = self._folder.read(point, with_sums=False)
        self._summarise(point, rows := stored.ensemble.rows)
        self._damaged += stored.damaged
        self._superseded += stored.superseded
        if gaps := self._lacking(point, rows, asked_for):
            self.missing[point] = gaps
        if stored.is_outdated or (stored.chunks and not self._lines[point]["missing"]):
            self._unfolded.append(point)

    def _lacking(self, point: Point, rows: Rows, wanted: int) -> list[Instances]:
        if self._only is None:
            return missing_ranges(rows, wanted)
        lacking = np.setdiff1d(self._only.get(point, rows["instance"]), rows["instance"])
        return [tuple(lacking.tolist())] if len(lacking) else []

    def _summarise(self, point: Point, rows: Rows) -> None:
        wanted = self.manifest.request.instances[point]
        self._lines[point] = summarise(point, rows, self._lacking(point, rows, wanted))

    def begin(self) -> None:
        """Write sweep.json, and clean up the files that an interrupted sweep left behind."""
        if self.missing or self._unfolded:
            self.manifest = replace(self.manifest, version=VERSION)
        write_manifest(self._folder, self.manifest)
        for directory in self._folder.path, self._folder.chunk_directory:
            self._superseded += partial_files(directory)
        for file in self._superseded:
            delete(file)
        for file in self._damaged:
            retrying(partial(file.replace, self._folder.path / f"{file.name}.damaged"), file)
        for point in self._unfolded:
            self.fold(point, self._folder.ensemble(point))

    def rewrite(self, points: Iterable[Point]) -> None:
        """Write each point's runs anew, in one file that has only what the manifest lists."""
        self.manifest = replace(self.manifest, version=VERSION)
        write_manifest(self._folder, self.manifest)
        for point in points:
            if ensemble := self._folder.ensemble(point):
                self.fold(point, ensemble)

    def record(self, sessions: Iterable[Session]) -> None:
        """Add any new `sessions` to the provenance, which `commit` writes to sweep.json."""
        known = self.manifest.provenance
        new = [session for session in sessions if session not in known]
        self.manifest = replace(self.manifest, provenance=[*known, *new])

    def add(self, point: Point, ensemble: EnsembleSums) -> None:
        self.record([self.session])
        if point not in self._unfinished:
            self._unfinished[point] = _Unfinished(
                self._folder.ensemble(point), EnsembleSums.empty(point)
            )
        saved, unsaved = self._unfinished[point]
        require_alike(saved, ensemble)
        self._unfinished[point] = _Unfinished(saved, unsaved := unsaved + ensemble)
        self._has_news = True
        self._to_come[point] -= len(ensemble)
        if not self._to_come[point]:
            self.fold(point, saved + unsaved)
            del self._unfinished[point]

    def commit_if_due(self) -> None:
        if self._has_news and (began := monotonic()) >= self._next_commit:
            self.commit()
            # One slow commit may be a hiccup of the disk, so it takes two to space them out.
            seconds = monotonic() - began
            gap = _WORK_PER_COMMIT * min(seconds, self._last_commit_seconds)
            self._next_commit = monotonic() + min(max(COMMIT_SECONDS, gap), _MOST_COMMIT_SECONDS)
            self._last_commit_seconds = seconds
            for point, (saved, _) in self._unfinished.items():
                if len(self._folder.chunk_files(point)) >= MAX_CHUNKS:
                    self.fold(point, saved)

    def commit(self) -> None:
        for point, (saved, unsaved) in list(self._unfinished.items()):
            if unsaved:
                self._folder.chunk_directory.mkdir(exist_ok=True)
                file = self._folder.chunk_file(point, unsaved.rows["instance"][0])
                _write(file, netcdf.encode(point, unsaved, with_means=False))
                self._unfinished[point] = _Unfinished(
                    saved := saved + unsaved, EnsembleSums.empty(point)
                )
                self._summarise(point, saved.rows)
        self.session["seconds"] = round(monotonic() - self._began, 3)
        write_manifest(self._folder, self.manifest)
        _write(self._folder.summary_file, csv_text(table_of(self._lines.values())).encode())
        self._has_news = False

    def result(self) -> Sweep:
        lines = list(self._lines.values())
        return Sweep(self.manifest, lines, self._folder.ensemble, self._folder.path)

    def fold(self, point: Point, ensemble: EnsembleSums) -> None:
        """Write `ensemble` as the point's file, and delete the point's files in `chunks/`.

        `ensemble` must include every run that those files hold.
        """
        _write(self._folder.point_file(point), netcdf.encode(point, ensemble, with_means=True))
        self._summarise(point, ensemble.rows)
        for chunk in self._folder.chunk_files(point):
            delete(chunk)
        with suppress(OSError):  # Other points may still have chunks.
            self._folder.chunk_directory.rmdir()


Store = MemoryStore | FolderStore


@contextmanager
def saving(store: FolderStore) -> Iterator[FolderStore]:
    """Open `store` for writing, and commit on exit, even after an error. Hold the lock first."""
    store.begin()
    try:
        yield store
    except BaseException:
        with suppress(OSError):  # The first error is the one to report.
            store.commit()
        raise
    store.commit()


def write_manifest(folder: Folder, manifest: Manifest) -> None:
    _write(folder.manifest_file, manifest.to_json().encode())


def _write(path: Path, data: bytes) -> None:
    if path.exists() and path.stat().st_size == len(data) and path.read_bytes() == data:
        return
    try:
        with atomic_path(path) as temporary:
            temporary.write_bytes(data)
    except OSError as error:
        raise OSError(
            error.errno,
            f"cannot write {path}: {error.strerror}. The work saved so far is safe; "
            "once that is put right, the same command resumes",
        ) from error
