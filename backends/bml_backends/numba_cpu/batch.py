"""The Python side of the CPU backend: allocation, threads and totals."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import Batch, Counts
from bml.model import Model
from bml.model.lattice import free_moves, h_turns
from bml_backends.numba_cpu import layout
from bml_backends.numba_cpu.epochs import ALL_SEGMENTS, NO_SEGMENT, RunOptions, advance, measure
from bml_backends.numba_cpu.layout import EPOCH
from bml_backends.numba_cpu.packing import pack, unpack
from bml_backends.numba_cpu.simd import LANES

# Python sees Ctrl-C only between kernel calls, so these bound the length of one.
_UPDATES_PER_CALL = 2**34
_CELLS_PER_CALL = 2**26

_SPARE_EVENTS = 100  # Short lists fluctuate the most.


@dataclass(frozen=True)
class Tuning:
    """Sizes that decide the speed, and never the results."""

    tile_bytes: int = 2**18
    vectors_per_event: float = 4.0
    """The dense engine updates this many vectors in the time the sparse one handles a car."""
    list_slack: float = 2.0
    """The capacity of a list, over the events per step at which the engines are equally fast."""
    cells_per_segment: int = 2**21
    columns_per_segment: int = 512
    events_per_thread: int = 100
    """Blocked cars per double step below which an epoch is too short to share among threads."""


class CpuBatch(Batch):
    def __init__(self, lattices: Cells, time: int, threads: int, tuning: Tuning) -> None:
        count, size, _ = lattices.shape
        self._tuning, self._cells = tuning, Model.square(size).cells
        self._pool = ThreadPoolExecutor(max(1, threads - 1), "bml-cpu")
        self._live = np.arange(count)
        # Counted from the even time at which column 0 of both planes was diagonal 0.
        self._time = time % 2

        room = min(self._cells // tuning.cells_per_segment, size // tuning.columns_per_segment)
        segments = max(1, min(threads // count, room))
        words = -(-size // 64)
        vectors = words * size / segments / LANES if size >= layout.SMALLEST_WITH_HALO else 0
        self._sparse_below = int(vectors / tuning.vectors_per_event)
        self._tile = max(LANES, tuning.tile_bytes // (16 * words) & -LANES)
        events_per_step = self._sparse_below // 2
        capacity = int(events_per_step * tuning.list_slack) + _SPARE_EVENTS if vectors else 0
        self.store = layout.allocate(size, count, segments, capacity)

        self._cars = np.zeros((2, count), np.int64)
        for first, last in self._row_ranges():
            self._cars += pack(self.store, lattices, self._time, first, last)
        options, totals = self._new_totals(0, 1)
        advance(self.store, self._live, options, totals, 0, 1, NO_SEGMENT)

    def record(self, every: int, samples: int) -> Counts:
        times = self._time + every * np.arange(samples + 1)
        totals = self._run(every, samples, every * samples)
        measure(self.store, self._live, totals)
        d_parallel, d_perp, blocked = totals.sum(axis=2) if totals.shape[2] > 1 else totals[:, :, 0]
        h_cars, v_cars = self._cars[:, self._live, np.newaxis]
        # An even number of steps gives every sample the same turns.
        times = times if every % 2 else times[:2]
        moves = np.subtract(free_moves(h_cars, v_cars, times[:-1], times[1:]), blocked, out=blocked)
        return Counts(d_parallel, d_perp, moves)

    def advance(self, steps: int) -> None:
        self._run(0, 1, steps)

    def keep(self, indices: Ints) -> None:
        self._live = self._live[indices]

    def lattices(self) -> Cells:
        size = self.store.size
        cells = np.zeros((len(self._live), size, size), np.uint8)
        origins = int(h_turns(0, self._time)), self._time // 2
        for first, last in self._row_ranges():
            unpack(self.store, self._live, cells, origins, first, last)
        return cells

    def _row_ranges(self) -> Iterator[tuple[int, int]]:
        size = self.store.size
        rows = max(1, _CELLS_PER_CALL // (size * len(self._live)))
        return ((first, min(first + rows, size)) for first in range(0, size, rows))

    def _new_totals(self, every: int, samples: int) -> tuple[RunOptions, Ints]:
        totals = np.zeros((3, len(self._live), len(self.store.edges) - 1, samples), np.int64)
        # Measuring slows the dense engine alone.
        sparse_below = self._sparse_below if every else self._sparse_below * 2 // 3
        return RunOptions(self._time, every, self._tile, sparse_below), totals

    def _run(self, every: int, samples: int, steps: int) -> Ints:
        options, totals = self._new_totals(every, samples)
        end = self._time + steps
        while self._time < end:
            self._time = self._run_a_while(options, totals, self._time, end)
        return totals

    def _run_a_while(self, options: RunOptions, totals: Ints, start: int, end: int) -> int:
        store, live = self.store, self._live
        segments = len(store.edges) - 1
        epochs = max(1, _UPDATES_PER_CALL // (len(live) * self._cells * EPOCH))
        blocked = store.status[live, :, layout.BLOCKED]
        if segments > 1 and blocked.mean() >= self._tuning.events_per_thread:
            end = min(end, start + EPOCH)
            self._share(
                lambda only: advance(store, live, options, totals, start, end, only), segments
            )
            advance(store, live, options, totals, start, end, NO_SEGMENT)
        else:
            end = min(end, start + epochs * EPOCH)
            advance(store, live, options, totals, start, end, ALL_SEGMENTS)
        return end

    def _share(self, work: Callable[[int], None], parts: int) -> None:
        others = [self._pool.submit(work, part) for part in range(1, parts)]
        try:
            work(0)
        finally:
            wait(others)
        for other in others:
            other.result()
