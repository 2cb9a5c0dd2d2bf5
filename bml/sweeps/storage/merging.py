"""Joins sweep folders, such as those of a job array, into one."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from functools import reduce

import numpy as np

from bml._util.errors import InputValueError
from bml.sweeps.observers import Observers
from bml.sweeps.parameters import Point, Request
from bml.sweeps.result import Sweep
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.storage.extension import finish_switch
from bml.sweeps.storage.folder import Folder, differences
from bml.sweeps.storage.lock import locked
from bml.sweeps.storage.stores import FolderStore, saving

log = logging.getLogger("bml")


def merge(sources: Sequence[Folder], out: Folder) -> Sweep:
    """Join the sweeps in `sources` into `out`, which may be new or a sweep to add to."""
    folders = [out, *sources] if out.manifest_file.exists() else list(sources)
    manifests = [folder.manifest() for folder in folders]
    settings = manifests[0].request.settings
    for folder, manifest in zip(folders, manifests, strict=True):
        if conflicts := differences(manifest.request.settings, settings):
            raise InputValueError(
                f"{folder.path} has {conflicts}, unlike {folders[0].path}; only sweeps with the "
                "same parameters can be merged, so let each job take its own sizes or densities"
            )
        _require_same_observers(
            folder, folders[0], manifest.request.settings.observers, settings.observers
        )
        folder.report_strays(manifest.request)
    request = reduce(Request.updated, (manifest.request for manifest in manifests))
    out.manifest_to_extend(request)  # Refuse before even a lock file is made.

    holders: defaultdict[str, list[tuple[Folder, Point]]] = defaultdict(list)
    for folder, manifest in zip(folders, manifests, strict=True):
        if folder is not out:
            for point in manifest.request.instances:
                holders[point.name].append((folder, point))
    with locked(out):
        finish_switch(out)
        with saving(FolderStore(out, request)) as store:
            for manifest in manifests:
                store.record(manifest.provenance)
            for point in request.instances:
                own = out.ensemble(point)
                parts = [folder.ensemble(spelling) for folder, spelling in holders[point.name]]
                if len(whole := _union(point, own, parts)) > len(own):
                    store.fold(point, whole)
    return store.result()


def _require_same_observers(
    folder: Folder, first: Folder, own: Observers, usual: Observers
) -> None:
    if {type(x) for x in own.answers.values()} != {type(x) for x in usual.answers.values()}:
        raise InputValueError(
            f"only one of {folder.path} and {first.path} is from version 0.4.0, so their functions "
            "cannot be compared; repeat its `bml sweep` command, which updates it"
        )
    if name := own.differing_from(usual):
        raise InputValueError(
            f"{folder.path} has another function '{name}' than {first.path}; only sweeps with the "
            "same parameters can be merged"
        )


def _union(point: Point, own: EnsembleSums, parts: list[EnsembleSums]) -> EnsembleSums:
    """Add `parts` to `own` without counting a run twice. Of overlapping parts, only one is used."""
    whole = own
    for part in sorted(parts, key=len, reverse=True):
        shared = np.count_nonzero(np.isin(part.rows["instance"], whole.rows["instance"]))
        if shared == len(whole):
            whole = part if len(part) > shared else whole
        elif not shared:
            whole += part
        elif shared < len(part):
            log.warning(
                "Two unfinished folders share some instances of %s, so %d others are left out; "
                "`bml sweep` computes what is missing",
                point.name,
                len(part) - shared,
            )
    return whole
