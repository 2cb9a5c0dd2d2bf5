"""Runs one batch of a sweep's instances."""

import math
import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from bml._util.arrays import Cells
from bml.backend.contract import Backend, batch_length
from bml.model.lattice import flow_freely
from bml.runs.avalanches import chain
from bml.runs.evolution import Evolution
from bml.runs.schedule import NEVER
from bml.runs.settling import FREE_FLOW
from bml.runs.summarising import summarises
from bml.sweeps.parameters import Instances, Point
from bml.sweeps.statistics.collector import Collector
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.statistics.variables import NO_AVALANCHE
from bml.sweeps.workers.summary_check import check_summaries

_STALLS_PER_BATCH = 2000

_turns: dict[tuple[int, int], threading.Semaphore] = {}


def draws_on_host(backend: Backend) -> bool:
    return type(backend).start_batch is Backend.start_batch


def gpu_lanes(backend: Backend) -> int:
    """The batches in hand at once: those on the GPU, and one being drawn if the host does that."""
    return backend.batches_at_once + draws_on_host(backend)


def longest_batch(backend: Backend, point: Point) -> int:
    """Chains of avalanches run one after another, and are saved only with their whole batch."""
    most = batch_length(backend, point.model)
    return min(most, -(-_STALLS_PER_BATCH // point.stalls)) if point.stalls else most


def _turn(backend: Backend, among: int) -> AbstractContextManager[object]:
    if not backend.on_gpu:
        return nullcontext()
    return _turns.setdefault((id(backend), among), threading.Semaphore(among))


def run_batch(
    backend: Backend,
    point: Point,
    instances: Instances,
    threads: int,
    on_progress: Callable[[int, int], object],
) -> EnsembleSums:
    """`on_progress` is called often, as by `Evolution.run`, and may raise to stop."""
    start = point.start(instances)
    with ExitStack() as turns:
        if backend.on_gpu and draws_on_host(backend):
            # Further threads wait here, where they hold no lattices.
            turns.enter_context(_turn(backend, gpu_lanes(backend)))
            on_progress(0, len(instances))
            start = replace(start, source=start.lattices())
        with _turn(backend, backend.batches_at_once):
            on_progress(0, len(instances))
            evolution = Evolution(
                backend, start, point.schedule, threads, keep_lattices=point.stalls > 0
            )
            del start
            if summarises(evolution.running):
                check_summaries(backend, point, instances)
            collector = Collector(point, instances, evolution.running.cars)
            endings = evolution.run(collector.add, on_progress, collector)
    ensemble = collector.finish(endings)
    if point.stalls:
        [rows] = ensemble.row_groups
        for row, (_, lattice) in zip(rows, sorted(evolution.final_lattices.items()), strict=True):
            _add_chain(row, point, lattice, backend, threads, lambda: on_progress(point.steps, 0))
    return ensemble


def _add_chain(
    row: Any,
    point: Point,
    lattice: Cells,
    backend: Backend,
    threads: int,
    on_progress: Callable[[], object],
) -> None:
    row["lost_moves"], row["duration"], row["last_avalanche"] = NEVER, NEVER, NO_AVALANCHE
    if row["outcome"] == FREE_FLOW and lattice.any():
        # At these times a free-flowing lattice is always the same, however long the run was.
        lap = 2 * math.lcm(*point.model.shape)
        flow_freely(lattice, point.steps, point.steps + -point.steps % lap)
        start = replace(point.start((row["instance"],)), source=lattice[np.newaxis])
        found = np.array(list(islice(chain(backend, start, threads, on_progress), point.stalls)))
        row["lost_moves"][: len(found)], row["duration"][: len(found)], outcomes = found.T
        row["last_avalanche"] = outcomes[-1]
