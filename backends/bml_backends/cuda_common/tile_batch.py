"""A batch that is stepped tile by tile."""

import numpy as np

from bml.backend.contract import Counts, Start
from bml_backends.cuda_common.batch import THREADS
from bml_backends.cuda_common.diagonal_batch import DiagonalBatch
from bml_backends.cuda_common.gpu import Buffers, Gpu, Launch, Planner
from bml_backends.cuda_common.intervals import (
    MOST_DIAGONAL_COUNTS,
    Intervals,
    split_intervals,
    steps_per_launch,
)
from bml_backends.cuda_common.tiling import whole_warps


class TileBatch(DiagonalBatch):
    def __init__(self, gpu: Gpu, start: Start, planner: Planner) -> None:
        self._planner = planner
        self._tiling = tiling = planner.tiling(start.model.size)
        super().__init__(gpu, start, (tiling.diagonals, tiling.words.length, 2))
        with self._working():
            self._totals = gpu.zeros((3, 1, 1), np.int64)
            self._diagonal_counts = gpu.zeros((1, tiling.diagonals), np.uint32)
            gpu.synchronize()

    def record(self, every: int, samples: int) -> Counts:
        gpu, tiling, count = self._gpu, self._tiling, len(self._slots)
        most_samples = most_steps = steps_per_launch(tiling, count)
        if needs_diagonal_counts := self._planner.needs_diagonal_counts(tiling):
            most_samples = max(1, MOST_DIAGONAL_COUNTS // (count * tiling.diagonals))
        with self._working():
            self._totals = gpu.zeros((3, count, samples), np.int64)
            for intervals in split_intervals(every, samples, most_steps, most_samples):
                if needs_diagonal_counts and intervals.reaches_sample:
                    self._take_and_sum_d_perp(intervals)
                else:
                    self._take(intervals, measuring=True)
            totals = gpu.download(self._totals)
        if (copies := tiling.diagonals // tiling.size) > 1:
            totals //= copies
        return Counts(*totals)

    def advance(self, steps: int) -> None:
        with self._working():
            for intervals in split_intervals(
                steps, 1, steps_per_launch(self._tiling, len(self._slots))
            ):
                self._take(intervals, measuring=False)
            self._gpu.synchronize()

    def _take(self, intervals: Intervals, measuring: bool) -> None:
        buffers = Buffers(
            self._source, self._target, self._slots_on_card, self._totals, self._diagonal_counts
        )
        odd = self._elapsed % 2
        self._gpu.launch(self._planner.launch(self._tiling, buffers, intervals, odd, measuring))
        self._swap()
        self._elapsed += intervals.every * intervals.samples

    def _take_and_sum_d_perp(self, intervals: Intervals) -> None:
        count, diagonals = len(self._slots), self._tiling.diagonals
        rows = count * intervals.samples
        if self._diagonal_counts.shape[0] < rows:
            self._diagonal_counts = self._gpu.zeros((rows, diagonals), np.uint32)
        self._take(intervals, measuring=True)

        arrays = self._diagonal_counts, self._totals
        numbers = count, diagonals, intervals.samples, intervals.first, self._totals.shape[2]
        threads = min(THREADS, whole_warps(diagonals))
        self._gpu.launch(Launch("sum_d_perp", rows, threads, 0, arrays, numbers))

    def _conversion(self, to_cells: bool) -> tuple[str, int, tuple[int, ...]]:
        diagonals, words = self._tiling.diagonals, self._tiling.words.length
        return "unpack" if to_cells else "pack", diagonals * words, (diagonals, words)
