"""Where finished instances go: into memory, or durably into a folder."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Ints
from bml._util.atomic import PARTIAL_PREFIX, atomic_path, retrying
from bml.analysis.grouping import table_of
from bml.sweeps.parameters import Instances, Missing, Point, Request
from bml.sweeps.result import Sweep
from bml.sweeps.statistics.ensemble_sums import EnsembleSums, Rows, missing_ranges
from bml.sweeps.statistics.summary import SummaryRow, summarise
from bml.sweeps.storage import netcdf
from bml.sweeps.storage.folder import Folder
from bml.sweeps.storage.manifest import Manifest, Session, new_session, version_for

COMMIT_SECONDS = 1.0
_MOST_COMMIT_SECONDS = 10.0
MAX_CHUNKS = 32
"""How many chunks of a point may pile up before they are folded into its file."""
_WORK_PER_COMMIT = 30
"""Commits that are slow, for long series or a slow disk, are this many times their cost apart."""


class MemoryStore:
    def __init__(self, request: Request) -> None:
        self.missing: Missing = {point: [range(n)] for point, n in request.instances.items()}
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
    """Replaced as a whole, so that Ctrl-C cannot find an instance in both parts or in neither."""

    saved: EnsembleSums
    unsaved: EnsembleSums


class FolderStore:
    """Every write replaces one file atomically, and each leaves a folder that can be resumed."""

    def __init__(
        self, folder: Folder, request: Request, only: Mapping[Point, Ints] | None = None
    ) -> None:
        """Take stock of the folder, without changing it. `only` names the instances to hold."""
        self._began = monotonic()
        self._folder, self._only = folder, only
        earlier = folder.manifest_to_extend(request)
        request = request.spelled_as(earlier.request)
        self.manifest = replace(earlier, request=earlier.request.updated(request))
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
        """Record the request, and tidy up after an earlier writer that was stopped."""
        if self.missing or self._unfolded:
            self.manifest = replace(self.manifest, version=version_for(self.manifest.request))
        write_manifest(self._folder, self.manifest)
        for directory in self._folder.path, self._folder.chunk_directory:
            self._superseded += directory.glob(f"{PARTIAL_PREFIX}*")
        for file in self._superseded:
            retrying(file.unlink)
        for file in self._damaged:
            retrying(partial(file.replace, self._folder.path / f"{file.name}.damaged"))
        for point in self._unfolded:
            self.fold(point, self._folder.ensemble(point))

    def record(self, sessions: Iterable[Session]) -> None:
        """Add to the provenance, from the next commit on."""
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
        table = table_of(self._lines.values()).to_csv(index=False, lineterminator="\n")
        _write(self._folder.summary_file, table.encode())
        self._has_news = False

    def result(self) -> Sweep:
        lines = list(self._lines.values())
        return Sweep(self.manifest, lines, self._folder.ensemble, self._folder.path)

    def fold(self, point: Point, ensemble: EnsembleSums) -> None:
        """Make `ensemble`, which holds all that is stored of `point`, its one file."""
        _write(self._folder.point_file(point), netcdf.encode(point, ensemble, with_means=True))
        self._summarise(point, ensemble.rows)
        for chunk in self._folder.chunk_files(point):
            retrying(chunk.unlink)
        with suppress(OSError):  # Other points may still have chunks.
            self._folder.chunk_directory.rmdir()


Store = MemoryStore | FolderStore


@contextmanager
def saving(store: FolderStore) -> Iterator[FolderStore]:
    """Save what has finished however the block ends. The caller holds the folder's lock."""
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
