"""Runs one batch of a sweep's instances."""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import replace

from bml.backend.contract import Backend
from bml.runs.evolution import Evolution
from bml.runs.summarising import summarises
from bml.sweeps.parameters import Instances, Point
from bml.sweeps.statistics.collector import Collector
from bml.sweeps.statistics.ensemble_sums import EnsembleSums
from bml.sweeps.workers.summary_check import check_summaries

_turns: dict[tuple[int, int], threading.Semaphore] = {}


def draws_on_host(backend: Backend) -> bool:
    return type(backend).start_batch is Backend.start_batch


def gpu_lanes(backend: Backend) -> int:
    """The batches in hand at once: those on the GPU, and one being drawn if the host does that."""
    return backend.batches_at_once + draws_on_host(backend)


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
            evolution = Evolution(backend, start, point.schedule, threads)
            del start
            if summarises(evolution.running.batch):
                check_summaries(backend, point, instances)
            collector = Collector(point, instances, evolution.running.cars)
            endings = evolution.run(collector.add, on_progress, collector)
    return collector.finish(endings)
