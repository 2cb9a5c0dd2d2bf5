"""Runs one batch of a sweep's instances."""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

from bml.backend.contract import Backend
from bml.runs.evolution import Evolution
from bml.sweeps.parameters import Point
from bml.sweeps.statistics.collector import Collector
from bml.sweeps.statistics.ensemble_sums import EnsembleSums

# One batch has the GPU while the next is drawn; further threads wait without holding lattices.
_gpu_queue = threading.Semaphore(2)
_gpu = threading.Lock()


def run_batch(
    backend: Backend,
    point: Point,
    instances: range,
    threads: int = 1,
    on_progress: Callable[[float], object] = lambda fraction: None,
) -> EnsembleSums:
    """`on_progress` is called often, and may raise to stop."""

    def report(steps_done: int, still_running: int) -> None:
        on_progress(1 - still_running / len(instances) * (1 - steps_done / point.steps))

    start = point.start(instances)
    with _gpu_queue if backend.on_gpu else nullcontext():
        on_progress(0)
        if backend.on_gpu and type(backend).start_batch is Backend.start_batch:
            start = replace(start, source=start.lattices())  # It would draw while holding the GPU.
        with _gpu if backend.on_gpu else nullcontext():
            on_progress(0)
            evolution = Evolution(backend, start, point.steps, point.every, threads=threads)
            del start
            collector = Collector(point, instances, evolution.cars)
            endings = evolution.run(collector.add, report)
    return collector.finish(endings)
