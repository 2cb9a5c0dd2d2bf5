"""Runs one batch of a sweep's instances."""

import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Cells
from bml.backend.contract import Backend, batch_length
from bml.model.lattice import flow_freely
from bml.runs.avalanches import chain
from bml.runs.evolution import Evolution
from bml.runs.rule_checks import require_cars_kept, require_movable
from bml.runs.schedule import NEVER
from bml.runs.settling import FREE_FLOW
from bml.runs.summarising import summarises
from bml.sweeps.parameters import Instances, Point
from bml.sweeps.single_runs import relaxed
from bml.sweeps.statistics.collector import Collector
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.statistics.observed import ObservedValues
from bml.sweeps.statistics.variables import NO_AVALANCHE
from bml.sweeps.workers.summary_check import check_summaries

_STALLS_PER_BATCH = 2000

_semaphores: dict[tuple[int, int], threading.Semaphore] = {}


def longest_batch(backend: Backend, point: Point) -> int:
    """Return the most runs in a batch. Avalanches lower it, as only whole batches can be saved."""
    most = batch_length(backend, point.model)
    return min(most, -(-_STALLS_PER_BATCH // point.stalls)) if point.stalls else most


def _admission(backend: Backend) -> AbstractContextManager[object]:
    """Return a context that admits only as many batches as a GPU runs side by side."""
    if not backend.on_gpu:
        return nullcontext()
    places = backend.batches_at_once  # In the key, as a later backend may get the same id.
    return _semaphores.setdefault((id(backend), places), threading.Semaphore(places))


def run_batch(
    backend: Backend,
    point: Point,
    instances: Instances,
    threads: int,
    on_progress: Callable[[int, int], object],
    on_stall: Callable[[float], object] = lambda chains_done: None,
) -> EnsembleSums:
    """Run some instances of a point, and then their avalanches.

    `on_progress` is called often, as by `Evolution.run`, and `on_stall` during the avalanches.
    Either may raise to stop.
    """
    start, observed = point.start(instances), ObservedValues(point, instances)
    fields: dict[str, NDArray[Any]] = {}
    recounts_cars = point.model.rule is not None and point.model.rule.keeps_cars
    with _admission(backend):
        on_progress(0, len(instances))
        if point.relax:
            waiting = partial(on_progress, 0, len(instances))
            start, fields["relaxed"] = relaxed(backend, point, start, threads, waiting)
        evolution = Evolution(
            backend,
            start,
            point.schedule,
            threads,
            keep_lattices=point.stalls > 0 or recounts_cars,
            show_at=observed.times,
            show=observed.observe,
        )
        del start
        require_movable(point.model, evolution.running.cars)
        if summarises(evolution.running):
            check_summaries(backend, point, instances)
        collector = Collector(point, instances, evolution.running.cars)
        endings = evolution.run(collector.add, on_progress, collector)
    if recounts_cars:
        lattices = np.stack([evolution.final_lattices.pop(k) for k in range(len(instances))])
        require_cars_kept(point.model, evolution.running.cars, lattices)
    ensemble = collector.finish(endings, fields | observed.values)
    if point.stalls:
        [rows] = ensemble.row_groups
        for done, row in enumerate(rows):
            lattice = evolution.final_lattices[done]
            _add_chain(row, point, lattice, backend, threads, on_stall, done)
    return ensemble


def _add_chain(
    row: Any,
    point: Point,
    lattice: Cells,
    backend: Backend,
    threads: int,
    on_stall: Callable[[float], object],
    chains_done: int,
) -> None:
    row["lost_moves"], row["duration"], row["last_avalanche"] = NEVER, NEVER, NO_AVALANCHE
    if row["outcome"] == FREE_FLOW and lattice.any():
        # At these times a free-flowing lattice is always the same, however long the run was.
        lap = 2 * math.lcm(*point.model.shape)
        flow_freely(lattice, point.steps, point.steps + -point.steps % lap)
        start, done = replace(point.start((row["instance"],)), source=lattice[np.newaxis]), 0
        avalanches = chain(
            backend, start, threads, lambda: on_stall(chains_done + done / point.stalls)
        )
        for found in islice(avalanches, point.stalls):
            row["lost_moves"][done], row["duration"][done], row["last_avalanche"] = found
            done += 1
