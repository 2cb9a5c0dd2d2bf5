"""Runs a batch of instances and boils it down to a tally as the samples stream by."""

import threading
from collections.abc import Callable
from contextlib import nullcontext

import numpy as np

from bml import observables
from bml.arrays import Floats
from bml.contract import Backend
from bml.evolution import Block, Endings, Evolution
from bml.lattice import free_moves
from bml.random_start import random_lattices
from bml.settling import FREE_FLOW, JAMMED
from bml.sweeps import sums
from bml.sweeps.parameters import Point
from bml.sweeps.tally import Tally, row_type

# One batch has the GPU while the next is drawn; further threads wait without holding lattices.
_gpu_queue = threading.Semaphore(2)
_gpu = threading.Lock()


def measure(
    backend: Backend,
    point: Point,
    instances: range,
    threads: int = 1,
    on_progress: Callable[[float], object] = lambda fraction: None,
) -> Tally:
    """Run `instances` as one batch. `on_progress` is called often, and may raise to stop."""

    def report(steps_done: int, still_running: int) -> None:
        on_progress(1 - still_running / len(instances) * (1 - steps_done / point.steps))

    with _gpu_queue if backend.on_gpu else nullcontext():
        on_progress(0)
        lattices = random_lattices(point.size, point.density, point.seed, instances)
        with _gpu if backend.on_gpu else nullcontext():
            on_progress(0)
            evolution = Evolution(backend, lattices, point.schedule, threads=threads)
            del lattices
            collector = _Collector(point, instances, evolution)
            endings = evolution.run(collector.add, report)
    return collector.finish(endings)


class _Collector:
    def __init__(self, point: Point, instances: range, evolution: Evolution) -> None:
        self._point = point
        self._marks = point.marks
        self._sums = sums.zeros(point.samples)  # Pages that are never touched cost nothing.
        self._rows = np.zeros(len(instances), row_type(point))
        self._rows["instance"] = np.arange(instances.start, instances.stop)
        self._rows["h_cars"], self._rows["v_cars"] = evolution.h_cars, evolution.v_cars
        self._marked_d_perp = self._rows["d_perp"]

        cars, every = (evolution.h_cars, evolution.v_cars), point.every
        to_even, to_odd = free_moves(*cars, every, 2 * every), free_moves(*cars, 0, every)
        self._free_moves = np.stack([to_even, to_odd], axis=1)

        samples_per_cycle = -(-2 * point.size // every)
        self._first_late = max(1, point.samples - samples_per_cycle)
        self._late_moves = np.zeros(len(instances), np.int64)

    def add(self, block: Block) -> None:
        members, first = block.members, block.first
        d_parallel, d_perp, moves = map(np.ascontiguousarray, block.counts)
        end = first + moves.shape[1]
        sums.add_block(self._sums, first, d_parallel, d_perp, moves, self._free_moves[members])
        within = slice(*self._marks.searchsorted((first, end)))
        self._marked_d_perp[members, within] = d_perp[:, self._marks[within] - first]
        if end > self._first_late:
            self._late_moves[members] += moves[:, max(0, self._first_late - first) :].sum(axis=1)

    def finish(self, endings: Endings) -> Tally:
        totals = self._sums[: endings.reported.max() + 2]
        # Free flow adds nothing from here on: its d and its delay are zero.
        jams = np.flatnonzero(endings.outcomes == JAMMED)
        if len(jams):
            first = endings.reported[jams]
            d_perp = np.ascontiguousarray(endings.d_perp[jams][:, [0, self._point.every % 2]])
            sums.add_jams(totals, first, endings.d_parallel[jams], d_perp, self._free_moves[jams])
            unreported = self._marks >= first[:, np.newaxis]
            self._marked_d_perp[jams] += unreported * d_perp[:, self._marks % 2]
        self._rows["outcome"] = endings.outcomes
        self._rows["settled_at"] = endings.settled_at
        self._rows["final_velocity"] = self._final_velocity(endings)
        return Tally(totals, (self._rows,))

    def _final_velocity(self, endings: Endings) -> Floats:
        """1 in free flow, 0 in a jam, and otherwise the velocity over the last cycle."""
        velocity = np.full(len(self._rows), np.nan)
        if self._point.samples > 1:
            start = (self._first_late - 1) * self._point.every
            end = (self._point.samples - 1) * self._point.every
            possible = free_moves(self._rows["h_cars"], self._rows["v_cars"], start, end)
            velocity = observables.velocity(self._late_moves, possible)
        velocity[endings.outcomes == FREE_FLOW] = 1
        velocity[endings.outcomes == JAMMED] = 0
        return velocity
