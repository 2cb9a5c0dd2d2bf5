"""The layout of a sweep folder, and reading it. Nothing here changes a file."""

import logging
import os
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bml._util.atomic import PARTIAL_PREFIX
from bml._util.errors import InputTypeError, InputValueError
from bml.files.own_files import LIST_NAME
from bml.sweeps.parameters import Point, Request, Settings
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.statistics.lengthening import lengthened, must_run_again
from bml.sweeps.storage import netcdf
from bml.sweeps.storage.manifest import Manifest

log = logging.getLogger("bml")

_LOCK, _SUBFOLDERS = ".lock", ("chunks", "longer")
_LOG_FILE = re.compile(r"(.*[._-])?(logs?|out|err|stdout|stderr|[oe]\d+)([._-]\d+)*(\.txt)?", re.I)
"""Matches the names of log files, such as sweep.log, log.txt, slurm-17.out and job.o17."""


@dataclass
class StoredPoint:
    """The combined results in the files of one point, and the state of those files."""

    ensemble: EnsembleSums
    chunks: list[Path] = field(default_factory=list)
    """The files in `chunks/` whose runs are included in `ensemble`."""
    superseded: list[Path] = field(default_factory=list)
    damaged: list[Path] = field(default_factory=list)
    is_outdated: bool = False
    """Whether the point's file must be rewritten: it has wrong values, or predates an extension."""


class Folder:
    def __init__(self, path: str | os.PathLike[str], dropped: Collection[str] = ()) -> None:
        """Name a folder. It reads as if the observers that are `dropped` had never been there."""
        if not isinstance(path, str | os.PathLike):
            raise InputTypeError(f"a sweep's folder must be given as a path, not {path!r}")
        if path == "":
            raise InputValueError("the name of a sweep's folder must not be empty")
        self.path = Path(path).expanduser().absolute()
        self.dropped = dropped
        self.manifest_file = self.path / "sweep.json"
        self.summary_file = self.path / "summary.csv"
        self.lock_file = self.path / _LOCK
        self.chunk_directory = self.path / "chunks"
        self._usual_share: float | None = None
        self._is_for_users = True

    @cached_property
    def longer(self) -> "Folder":
        """The subfolder that collects the new runs while a sweep is being extended."""
        folder = Folder(self.path / "longer")
        folder._is_for_users = False
        return folder

    def point_file(self, point: Point) -> Path:
        return self.path / f"{self._stem(point)}.nc"

    def chunk_file(self, point: Point, first_instance: int) -> Path:
        return self.chunk_directory / f"{self._stem(point)}_from{first_instance}.nc"

    def chunk_files(self, point: Point) -> list[Path]:
        files = self.chunk_directory.glob(f"{(stem := self._stem(point))}_from*.nc")
        return sorted(file for file in files if _stem_of_chunk(file) == stem)

    @property
    def holds_runs(self) -> bool:
        """Whether the folder is a sweep with some finished runs."""
        points = self.manifest().request.instances if self.manifest_file.is_file() else ()
        return any(self.point_file(point).exists() or self.chunk_files(point) for point in points)

    def require_distinct_files(self, request: Request) -> None:
        """Raise an error if this file system would take the files of two points for one."""
        if self.lock_file.with_name(_LOCK.upper()).exists():  # It ignores case.
            names = {point.name.casefold(): point.name for point in request.instances}
            for point in request.instances:
                if (other := names[point.name.casefold()]) != point.name:
                    raise InputValueError(
                        f"the points {point.name} and {other} differ only in case, which the file "
                        f"system of {self.path} ignores; rename one value"
                    )

    def _stem(self, point: Point) -> str:
        """Return the stem of a point's file names, which omits the sweep's default `h_share`."""
        if self._usual_share is None and self.manifest_file.is_file():
            self._usual_share = self.manifest().request.settings.h_share
        return point.name if self._usual_share is None else point.name_among(self._usual_share)

    def manifest(self) -> Manifest:
        if not self.manifest_file.is_file():
            cause = "has no sweep.json" if self.path.is_dir() else "is not a folder"
            raise InputValueError(f"there is no sweep in {self.path}: it {cause}")
        manifest = Manifest.read(self.manifest_file)
        if not self.dropped:
            return manifest
        settings = manifest.request.settings
        kept = replace(settings, observers=settings.observers.without(self.dropped))
        return replace(manifest, request=manifest.request.under(kept))

    def manifest_to_extend(self, request: Request) -> Manifest:
        """Return the folder's manifest, empty for a new folder. Raise if `request` conflicts."""
        if not self.manifest_file.is_file():
            self._require_vacant()
            return Manifest(Request(request.settings, {}), [])
        manifest = self.manifest()
        stored, asked = manifest.request.settings, request.settings
        cycles = min(asked.cycles, stored.cycles)
        shorter = replace(asked, cycles=cycles, observers=stored.observers)
        if conflicts := differences(stored, shorter):
            raise InputValueError(
                f"{self.path} holds a sweep with {conflicts}; give the same values or more cycles "
                "to extend it, or choose another folder"
            )
        if asked.observers != stored.observers and not self.holds_runs:
            return replace(manifest, request=manifest.request.under(asked))  # No value is stored.
        return manifest

    def continuing(self, request: Request) -> Request:
        """Check that `request` fits this folder, and return it with the stored observing times."""
        stored = self.manifest_to_extend(request).request
        observers = request.settings.observers.continuing(stored.settings.observers, self.path)
        request = request.under(replace(request.settings, observers=observers))
        self.report_strays(stored.updated(request))
        return request

    def report_strays(self, request: Request) -> None:
        """Warn of each netCDF file that belongs to none of the points of `request`."""
        names = {self._stem(point) for point in request.instances}
        strays = [file for file in self.path.glob("*.nc") if file.stem not in names]
        chunks = self.chunk_directory.glob("*.nc")
        strays += [file for file in chunks if _stem_of_chunk(file) not in names]
        for file in sorted(file for file in strays if not file.name.startswith(".")):
            log.warning(
                "%s is no point of this sweep, and is left out; `bml merge` joins sweeps", file
            )

    def read(self, point: Point, *, with_sums: bool = True) -> StoredPoint:
        while True:
            # A writer replaces the point's file before it deletes the chunks that went into it.
            files = self.chunk_files(point)
            if self.point_file(point).exists():
                files.insert(0, self.point_file(point))
            try:
                return self._add_up(point, files, with_sums)
            except FileNotFoundError as error:
                if os.path.lexists(error.filename):
                    raise

    def ensemble(self, point: Point) -> EnsembleSums:
        return self.read(point).ensemble

    def _add_up(self, point: Point, files: list[Path], with_sums: bool) -> StoredPoint:
        stored = StoredPoint(EnsembleSums.empty(point))
        held = np.zeros(0, np.int64)
        for file in files:
            data = file.read_bytes()
            if not netcdf.is_intact(data):
                log.warning("%s is damaged; the sweep computes its instances again", file)
                stored.damaged.append(file)
                continue
            ensemble = netcdf.decode(point, data, with_sums=with_sums)
            if ensemble is None and file == self.point_file(point):
                ensemble = self._lengthened(point, data, with_sums)
                stored.is_outdated = True
                if ensemble is None and file.read_bytes() != data:  # A writer has just done it.
                    return self.read(point, with_sums=with_sums)
            if ensemble is None:
                raise InputValueError(
                    f"{file} has other parameters than sweep.json had when it was read; if the "
                    "sweep has been extended since, open it again, and otherwise move the file away"
                )
            instances = ensemble.row_groups[0]["instance"]
            if np.isin(instances, held).any():
                stored.superseded.append(file)
                continue
            held = np.concatenate([held, instances])
            stored.ensemble += ensemble
            if file != self.point_file(point):
                stored.chunks.append(file)
            elif netcdf.has_wrong_values(point, data):
                stored.is_outdated = True
        return stored

    def _lengthened(self, point: Point, data: bytes, with_sums: bool) -> EnsembleSums | None:
        steps, observers, instances = netcdf.extent_of(data)
        if observers != point.observers:  # Then every run has been made again.
            again = self.longer.read(point, with_sums=with_sums).ensemble
            return again if np.array_equal(again.rows["instance"], instances) else None
        short = replace(point, steps=min(point.steps, steps))
        if (ensemble := netcdf.decode(short, data, with_sums=with_sums)) is None:
            return None
        again = self.longer.read(point, with_sums=with_sums).ensemble
        needed = ensemble.rows["instance"][must_run_again(short, ensemble.rows)]
        if not np.array_equal(again.rows["instance"], needed):
            return None
        return lengthened(short, ensemble, point, again)

    def _require_vacant(self) -> None:
        require_directory(self.path)
        is_reserved = self._is_for_users and self.path.name in _SUBFOLDERS
        if is_reserved and Folder(self.path.parent).manifest_file.exists():
            raise InputValueError(
                f"the sweep in {self.path.parent} needs the name '{self.path.name}' for itself; "
                "choose another folder"
            )
        if strangers := foreign_files(self.path):
            raise InputValueError(
                f"{self.path} is not a sweep folder: it has no sweep.json, and holds "
                f"'{strangers[0]}'; choose a new or empty folder"
            )


def _stem_of_chunk(file: Path) -> str | None:
    """Return the stem of the point that a chunk belongs to, whose own name may hold "_from" too."""
    stem, _, first = file.stem.rpartition("_from")
    return stem if first.isdecimal() else None


def differences(found: Settings, expected: Settings) -> str:
    one, other = vars(found), vars(replace(expected, h_share=found.h_share))  # It may vary.
    return " and ".join(f"{n}={one[n]} (not {other[n]})" for n in one if one[n] != other[n])


def require_directory(path: Path) -> None:
    """Raise unless `path` is a folder, or could be made one."""
    nearest = next(place for place in (path, *path.parents) if place.exists())
    if not nearest.is_dir():
        raise InputValueError(f"{nearest} is a file, where a folder is needed")


def foreign_files(path: Path) -> list[str]:
    """List the files in `path`, other than logs, .DS_Store, the lock and half-written files."""
    files = sorted(path.iterdir()) if path.exists() else []
    return [file.name for file in files if not _is_trace(file.name) and not _is_log(file)]


def _is_trace(name: str) -> bool:
    return name in (_LOCK, LIST_NAME, ".DS_Store") or name.startswith(PARTIAL_PREFIX)


def _is_log(file: Path) -> bool:
    with suppress(OSError):
        if any(os.path.samestat(file.stat(), os.fstat(stream)) for stream in (1, 2)):
            return True
    return bool(_LOG_FILE.fullmatch(file.name))
