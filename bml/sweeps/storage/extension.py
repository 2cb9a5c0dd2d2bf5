"""Extends a folder to more cycles, by running only its unsettled instances again.

They are collected in the subfolder `longer`, while the folder itself stays whole at its old length.
Rewriting sweep.json then makes the change in one step. A reader that finds a point's file still
at the old length joins it with `longer`, until the writer has done so for good.
"""

import shutil

from bml._util.errors import InputValueError
from bml.sweeps.parameters import Missing, Request
from bml.sweeps.statistics.lengthening import must_run_again
from bml.sweeps.storage.folder import Folder
from bml.sweeps.storage.manifest import Manifest, version_for
from bml.sweeps.storage.stores import FolderStore, saving, write_manifest


class Extension:
    def __init__(self, folder: Folder, request: Request) -> None:
        """Take stock, without changing anything."""
        self._folder, self._cycles = folder, request.settings.cycles
        self._stored = stored = folder.manifest().request
        if (begun := _cycles_of(folder.longer)) not in (None, self._cycles):
            raise InputValueError(
                f"{folder.path} is being extended to {begun:g} cycles; finish that first, "
                f"or delete {folder.longer.path}"
            )
        again = {}
        for point in stored.instances:
            rows = folder.read(point, with_sums=False).ensemble.rows
            if (longer := point.lasting(self._cycles)) != point:
                again[longer] = rows["instance"][must_run_again(point, rows)]
        self.store = FolderStore(folder.longer, stored.lasting(self._cycles), only=again)
        """Takes the runs that are made again."""
        missing = FolderStore(folder, request.lasting(stored.settings.cycles)).missing
        self.missing_afterwards: Missing = {p.lasting(self._cycles): missing[p] for p in missing}

    @staticmethod
    def is_needed(folder: Folder, request: Request) -> bool:
        return folder.manifest_to_extend(request).request.settings.cycles < request.settings.cycles

    def begin(self) -> None:
        self._folder.longer.path.mkdir(exist_ok=True)
        with saving(FolderStore(self._folder, Request(self._stored.settings, {}))) as store:
            for point in self._stored.instances:
                if self._folder.chunk_files(point):  # Only a point's own file can be lengthened.
                    store.fold(point, self._folder.ensemble(point))

    def switch(self) -> None:
        """Make it the folder's length. `store` must be complete."""
        provenance = self._folder.manifest().provenance + self.store.manifest.provenance
        request = self._stored.lasting(self._cycles)
        write_manifest(self._folder, Manifest(request, provenance, version_for(request)))


def finish_switch(folder: Folder) -> None:
    """If sweep.json has the new length, rewrite the points' files, and remove `longer`."""
    if (cycles := _cycles_of(folder.longer)) is not None and cycles == _cycles_of(folder):
        with saving(FolderStore(folder, Request(folder.manifest().request.settings, {}))):
            pass
        # Its sweep.json goes last, so that a kill leaves nothing that could pass for new work.
        shutil.rmtree(folder.longer.chunk_directory, ignore_errors=True)
        for file in folder.longer.path.glob("*.nc"):
            file.unlink()
        shutil.rmtree(folder.longer.path)


def _cycles_of(folder: Folder) -> float | None:
    return folder.manifest().request.settings.cycles if folder.manifest_file.exists() else None
