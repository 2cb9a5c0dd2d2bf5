"""Extends a sweep folder to more cycles or more observations, by running instances again.

More cycles need only the unsettled instances, and more observations need all. The new runs are
collected in the subfolder `longer`, while the folder stays valid at its old length. Rewriting
sweep.json then makes the change in one step. Until a point's file has been rewritten too, readers
combine that file with the runs in `longer`.
"""

import logging
from contextlib import suppress

from bml._util.atomic import delete, partial_files
from bml._util.errors import InputValueError
from bml.sweeps.observers import Observers
from bml.sweeps.parameters import Missing, Request
from bml.sweeps.statistics.lengthening import must_run_again
from bml.sweeps.storage.folder import Folder
from bml.sweeps.storage.manifest import Manifest
from bml.sweeps.storage.stores import FolderStore, saving, write_manifest

log = logging.getLogger("bml")


class Extension:
    def __init__(self, folder: Folder, request: Request) -> None:
        """Find the runs that `request` needs simulated again, without changing the folder."""
        self._folder, self._settings = folder, (asked := request.settings)
        self._stored = stored = folder.manifest().request.with_code_of(request)
        if (begun := _extent(folder.longer)) not in (None, (asked.cycles, asked.observers)):
            raise InputValueError(
                f"{folder.path} is being extended to {begun[0]:g} cycles; finish that first, "
                f"or delete {folder.longer.path}"
            )
        again, observes_more = {}, asked.observers != stored.settings.observers
        for point in stored.instances:
            rows = folder.read(point, with_sums=False).ensemble.rows
            if (longer := point.under(asked)) != point:
                again[longer] = rows["instance"][must_run_again(point, rows) | observes_more]
        self.store = FolderStore(folder.longer, stored.under(asked), only=again)
        """The store, in the subfolder `longer`, for the runs that are simulated again."""
        for point in self.store.missing:  # These may include points that were not asked for.
            if point.model.rule and not point.model.rule.code:
                raise InputValueError(
                    f"extending {folder.path} runs all of its points again, so give the rule "
                    f"{point.model.rule} too"
                )
        self._asked = request.under(stored.settings)
        missing = FolderStore(folder, self._asked).missing
        self.missing_afterwards: Missing = {p.under(asked): missing[p] for p in missing}

    @staticmethod
    def is_needed(folder: Folder, request: Request) -> bool:
        stored, asked = folder.manifest_to_extend(request).request.settings, request.settings
        return (stored.cycles, stored.observers) != (asked.cycles, asked.observers)

    def begin(self) -> None:
        self._folder.longer.path.mkdir(exist_ok=True)
        # Any further instances are recorded at once, so that they show as missing after a kill.
        with saving(FolderStore(self._folder, self._asked)) as store:
            # Only a point's own file can be lengthened. If a drop was cut short, a file may also
            # hold old values under a name that is now observed anew.
            observes_more = self._settings.observers != self._stored.settings.observers
            chunks = self._folder.chunk_files
            store.rewrite(p for p in self._stored.instances if observes_more or chunks(p))

    def switch(self) -> None:
        """Record the new run length in sweep.json. Every run in `store` must have finished."""
        manifest = self._folder.manifest()
        provenance = manifest.provenance + self.store.manifest.provenance
        request = manifest.request.under(self._settings)
        write_manifest(self._folder, Manifest(request, provenance))


def finish_switch(folder: Folder) -> None:
    """Finish an extension whose sweep.json is written: update the point files, delete `longer`."""
    if (extent := _extent(folder.longer)) is not None and extent == _extent(folder):
        with saving(FolderStore(folder, Request(folder.manifest().request.settings, {}))):
            pass
        discard_extension(folder)


def drop_observers(folder: Folder) -> None:
    """Delete the values of the observers in `folder.dropped`: in sweep.json, and then the files."""
    if not folder.dropped or not folder.manifest_file.exists():
        return
    names = Folder(folder.path).manifest().request.settings.observers.names
    # This is no error, so that a command can be repeated.
    for name in sorted({*folder.dropped} - {*names}):
        log.warning("%s has no observed '%s' to drop", folder.path, name)
    stored = folder.manifest().request
    with saving(FolderStore(folder, Request(stored.settings, {}))) as store:
        store.rewrite(stored.instances)


def discard_extension(folder: Folder) -> None:
    """Delete the files of an extension, and its subfolder unless the user has put others there."""
    if not (longer := folder.longer).manifest_file.exists():
        return
    for point in longer.manifest().request.instances:
        for path in *longer.chunk_files(point), longer.point_file(point):
            delete(path)
    # Its sweep.json goes last, so that a kill leaves nothing that could pass for new work.
    leftovers = *partial_files(longer.chunk_directory), *partial_files(longer.path)
    for path in *leftovers, *longer.path.glob("*.nc.damaged"), longer.summary_file:
        delete(path)
    with suppress(OSError):
        longer.chunk_directory.rmdir()
    delete(longer.manifest_file)
    with suppress(OSError):
        longer.path.rmdir()


def _extent(folder: Folder) -> tuple[float, Observers] | None:
    if not folder.manifest_file.exists():
        return None
    settings = folder.manifest().request.settings
    return settings.cycles, settings.observers
