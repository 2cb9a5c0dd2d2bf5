"""A batch that is stored as rows of words. The row kernels step it, whatever its model."""

import numpy as np

from bml._util.arrays import Ints
from bml.backend.contract import Start
from bml.backend.counts import AnyCounts, as_counts
from bml.model.model import kind_of
from bml.model.noise import noise_keys
from bml_backends.cuda_common.batch import THREADS, CudaBatch
from bml_backends.cuda_common.gpu import DeviceArray, Gpu, Launch, ceil_div, whole_warps
from bml_backends.cuda_common.spans import Span, spans, steps_per_launch
from bml_backends.cuda_common.tiling import Tiling
from bml_backends.row_words import coprime_d_perp, thresholds

_MOST_DIAGONAL_COUNTS = 2**22
_KERNELS = {"noisy": "evolve_noisy_rows", "open": "evolve_open_rows"}


class RowBatch(CudaBatch):
    def __init__(self, gpu: Gpu, start: Start, tiling: Tiling, sums_in_teams: bool) -> None:
        """`sums_in_teams` says that the kernel finds the d_perp of a single tile by itself."""
        model, self._tiling = start.model, tiling
        self._time = start.time + tiling.is_transposed
        self._teams = tiling.teams
        self._needs_sum_rows = tiling.diagonals > 1 and (tiling.tiles > 1 or not sums_in_teams)
        super().__init__(gpu, start, (tiling.rows.length, tiling.words.length, 2))
        noisy_instances = start.instances[:1] if model.is_deterministic else start.instances
        with self._working():
            self._keys = gpu.upload(noise_keys(start.seed, noisy_instances))
            self._below = gpu.upload(np.array(thresholds(model), np.uint64))
            self._diagonal_counts = gpu.zeros((1, tiling.diagonals), np.int64)
            gpu.synchronize()

    def record_at(self, steps: Ints) -> AnyCounts:
        with self._working():
            counts = as_counts(self._gpu.download(self._totals_at(steps)))
        if self._tiling.diagonals == 1:
            counts.d_perp[:] = coprime_d_perp(self.cars)
        return counts

    def _totals_at(self, steps: Ints) -> DeviceArray:
        gpu, count, most_samples = self._gpu, len(self._slots), len(steps)
        if self._needs_sum_rows:
            most_samples = self._make_room_for_diagonals(len(steps))
        most_steps = steps_per_launch(self._model, self._tiling, count, gpu.multiprocessors)
        totals = gpu.zeros((self._tiling.quantities, count, len(steps)), np.int64)
        self._times = gpu.upload(self._time + steps)
        """Of the samples. The array must outlive the launches."""
        for span in spans(steps, most_steps, most_samples):
            self._take(span, totals)
        return totals

    def _make_room_for_diagonals(self, wanted_samples: int) -> int:
        """Return the samples that fit. No launch may be queued, as the old array is freed."""
        count, diagonals = len(self._slots), self._tiling.diagonals
        samples = min(wanted_samples, max(1, _MOST_DIAGONAL_COUNTS // (count * diagonals)))
        if self._diagonal_counts.shape[0] < count * samples:
            self._diagonal_counts = self._gpu.zeros((count * samples, diagonals), np.int64)
        return samples

    def _take(self, span: Span, totals: DeviceArray) -> None:
        gpu, model, tiling = self._gpu, self._model, self._tiling
        count, all_samples = totals.shape[1:]
        samples = span.last_sample - span.first_sample
        lines = count * samples if self._needs_sum_rows else 0

        teams = min(self._teams, count * tiling.tiles)
        arrays = self._source, self._target, self._slots_on_card, totals, self._diagonal_counts
        geometry = tiling.columns, tiling.diagonals, tiling.bin_groups, *tiling.rows, *tiling.words
        time = np.array([self._time], "<i8").view("<i4").tolist()
        gpu.launch(
            Launch(
                kernel=_KERNELS.get(kind_of(model), "evolve_rows"),
                blocks=ceil_div(count * tiling.tiles, teams),
                threads=whole_warps(teams * tiling.team_size),
                shared_bytes=tiling.shared_bytes(teams),
                arrays=(*arrays, self._times, self._keys, self._below),
                numbers=(teams, *geometry, *time, *span, count, all_samples),
            )
        )
        if lines:
            numbers = tiling.diagonals, samples, span.first_sample, count, all_samples
            threads = min(THREADS, whole_warps(tiling.diagonals))
            gpu.launch(
                Launch("sum_rows", lines, threads, 0, (self._diagonal_counts, totals), numbers)
            )
        self._swap()
        self._time += span.steps

    def _conversion(self, to_cells: bool) -> tuple[str, int, tuple[int, ...]]:
        tiling = self._tiling
        layout = tiling.rows.length, tiling.columns, tiling.is_transposed, to_cells
        return "pack_or_unpack_rows", tiling.rows.length * tiling.words.length, layout
