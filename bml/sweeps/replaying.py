"""Repeats some stored runs of a folder, to see whether its observers have changed."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np

from bml._util.arrays import Ints
from bml._util.errors import InputValueError
from bml.sweeps.observers import function_of
from bml.sweeps.parameters import Missing, Point, Request
from bml.sweeps.statistics.ensemble_sums import Rows
from bml.sweeps.statistics.observed import Array
from bml.sweeps.storage.folder import Folder
from bml.sweeps.workers.tasks import Dispatcher, Finished, Task

_MOST_POINTS = _MOST_RUNS = 8
_CHEAP_UPDATES = 2**29
"""The cell updates up to which a point repeats more than one run."""
_ROUNDING = 2**10
"""The units in the last place by which floats may differ, as they do between CPUs."""


def require_same_observers(folder: Folder, request: Request, run: Dispatcher) -> None:
    if name := changed_observer(folder, request, run):
        raise InputValueError(
            f"the function '{name}' has changed since {folder.path} was made, or it gives other "
            "values from call to call; restore it and all that it reads, or replace its values "
            f"with drop='{name}' (--drop {name})"
        )


def changed_observer(folder: Folder, request: Request, run: Dispatcher) -> str | None:
    """Return the name of a function of `request` that does not give the stored values, or None."""
    if not (given := request.settings.observers) or not folder.holds_runs:
        return None
    stored = folder.manifest().request
    if not (observers := stored.settings.observers) or {*observers.names} - {*given.names}:
        return None
    if name := observers.differing_from(given):
        return name
    observers = replace(observers, functions=given.functions)
    expected: dict[Point, Rows] = {}
    for point, rows in _some_runs(folder, stored.with_code_of(request), request):
        last = observers.times(point.model)[-1]
        expected[replace(point, steps=last, stalls=0, observers=observers)] = rows
    changed = set[str]()

    def compare(task: Task, finished: Finished) -> None:
        rows, found = expected[task.point], finished.ensemble.rows
        rows = rows[rows["instance"].searchsorted(found["instance"])]
        old, new = ({*observers.value_names(each.dtype.names)} for each in (rows, found))
        same = {name for name in old & new if _is_same(rows[name], found[name])}
        changed.update(function_of(name) for name in (old | new) - same)

    missing: Missing = {p: [tuple(rows["instance"].tolist())] for p, rows in expected.items()}
    with closing(run(missing, compare)) as fractions:
        for _ in fractions:
            if changed:
                break
    return min(changed, default=None)


def _some_runs(folder: Folder, stored: Request, request: Request) -> Iterator[tuple[Point, Rows]]:
    """Yield some runs of each point that is to get more, and of a few points from first to last."""
    wanted = {point.name: count for point, count in request.instances.items()}
    runnable = (p for p in stored.instances if not p.model.rule or p.model.rule.code)
    counts = {point: len(folder.read(point, with_sums=False).ensemble) for point in runnable}
    points = [point for point, count in counts.items() if count]
    spread = _spread(len(points), _MOST_POINTS)
    for number, point in enumerate(points):
        if number in spread or counts[point] < wanted.get(point.name, 0):
            rows = folder.ensemble(point).rows
            most = int(np.clip(_CHEAP_UPDATES // point.cell_updates, 1, _MOST_RUNS))
            _, one_of_each = np.unique(rows["outcome"], return_index=True)
            yield point, rows[np.union1d(_spread(len(rows), most), one_of_each[:most])]


def _spread(count: int, most: int) -> Ints:
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def _is_same(stored: Array, found: Array) -> bool:
    if stored.shape != found.shape or "f" not in (stored.dtype.kind, found.dtype.kind):
        return np.array_equal(stored, found)
    digits = max(np.finfo(x.dtype).eps for x in (stored, found) if x.dtype.kind == "f")
    largest = np.abs(stored[np.isfinite(stored)]).max(initial=0)
    return np.allclose(found, stored, rtol=0, atol=_ROUNDING * digits * largest, equal_nan=True)
