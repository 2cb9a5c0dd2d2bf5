"""A batch of rectangles, or of noisy lattices. It is drawn and packed on the host."""

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import Counts, Start
from bml.model.noise import noise_keys, threshold
from bml_backends.cuda_common.batch import THREADS, CudaBatch
from bml_backends.cuda_common.gpu import DeviceArray, Gpu, Launch
from bml_backends.cuda_common.intervals import MOST_DIAGONAL_COUNTS, Intervals, split_intervals
from bml_backends.cuda_common.row_tiling import row_steps_per_launch, row_tiling
from bml_backends.cuda_common.tiling import whole_warps
from bml_backends.row_words import cars_in, coprime_d_perp, pack_rows, unpack_rows


class CudaRowBatch(CudaBatch):
    def __init__(self, gpu: Gpu, start: Start) -> None:
        super().__init__(gpu, start)
        model, self._time, self._tiling = start.model, start.time, row_tiling(start.model)
        with self._working():
            self._keys = gpu.upload(noise_keys(start.seed, start.instances))
            self._below = gpu.upload(np.array([threshold(model.turn), threshold(model.skip)], "u8"))
            self._diagonal_counts = gpu.zeros((1, 2, model.diagonals), np.uint32)
            gpu.synchronize()

    def record(self, every: int, samples: int) -> Counts:
        count, diagonals = len(self._slots), self._model.diagonals
        most_steps = row_steps_per_launch(self._model, self._tiling, count)
        most_samples = max(1, MOST_DIAGONAL_COUNTS // (2 * count * diagonals))
        with self._working():
            totals = self._gpu.zeros((3, count, samples), np.int64)
            for intervals in split_intervals(every, samples, most_steps, most_samples):
                self._take(intervals, totals)
            counts = Counts(*self._gpu.download(totals))
        if diagonals == 1:
            counts.d_perp[:] = coprime_d_perp(self.cars)
        return counts

    def some_lattices(self, indices: Ints) -> Cells:
        with self._working():
            words = self._gpu.download(self._source)
        return unpack_rows(words[self._slots[indices]], self._model.shape[1])

    def _load(self, start: Start) -> tuple[DeviceArray, Ints]:
        words = pack_rows(start.lattices())
        return self._gpu.upload(words), cars_in(words)

    def _take(self, intervals: Intervals, totals: DeviceArray) -> None:
        gpu, model, tiling = self._gpu, self._model, self._tiling
        count, all_samples = totals.shape[1:]
        lines = count * intervals.samples * (intervals.reaches_sample and tiling.bins > 0)
        if self._diagonal_counts.shape[0] < lines:
            self._diagonal_counts = gpu.zeros((lines, 2, model.diagonals), np.uint32)

        arrays = self._source, self._target, self._slots_on_card, totals, self._diagonal_counts
        geometry = model.shape[1], model.diagonals, tiling.bins, *tiling.rows, *tiling.words
        time = np.array([self._time], "<i8").view("<i4").tolist()
        gpu.launch(
            Launch(
                kernel="evolve_rows" if model.is_deterministic else "evolve_noisy_rows",
                blocks=count * tiling.tiles,
                threads=whole_warps(tiling.threads),
                shared_bytes=0,
                arrays=(*arrays, self._keys, self._below),
                numbers=(*geometry, *time, *intervals, count, all_samples),
            )
        )
        if lines:
            numbers = model.diagonals, self._time % 2, *intervals[:3], count, all_samples
            threads = min(THREADS, whole_warps(model.diagonals))
            gpu.launch(
                Launch("sum_rows", lines, threads, 0, (self._diagonal_counts, totals), numbers)
            )
        self._swap()
        self._time += intervals.every * intervals.samples
