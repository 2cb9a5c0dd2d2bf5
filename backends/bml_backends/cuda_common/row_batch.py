"""The batch of the CUDA row kernels, which store lattices as bit-packed rows and run any model."""

import struct

import numpy as np

from bml._util.arrays import Ints
from bml.backend.contract import Start
from bml.backend.counts import AnyCounts, as_counts
from bml.model.noise import noise_keys
from bml_backends.cuda_common.batch import THREADS, CudaBatch
from bml_backends.cuda_common.gpu import DeviceArray, Gpu, Launch, ceil_div, whole_warps
from bml_backends.cuda_common.spans import Span, spans, steps_per_launch
from bml_backends.cuda_common.tiling import best_tiling
from bml_backends.programs.kernel_code import chance_tables
from bml_backends.row_kernels import coprime_d_perp

_MOST_DIAGONAL_COUNTS = 2**22


class RowBatch(CudaBatch):
    def __init__(self, gpu: Gpu, start: Start) -> None:
        model = start.model
        self._tiling = tiling = best_tiling(model)
        self._time = start.time + tiling.is_transposed
        self._teams = tiling.teams
        self._needs_sum_rows = tiling.counts_diagonals and tiling.tiles > 1
        words = tiling.rows.length * tiling.words.length
        super().__init__(gpu, start, (words, tiling.kernel.planes))
        noisy_instances = start.instances[:1] if model.is_deterministic else start.instances
        with self._working():
            self._keys = gpu.upload(noise_keys(start.seed, noisy_instances))
            tables = chance_tables(model.program, tiling.kernel.code)
            self._tables = tuple(map(gpu.upload, tables))
            self._diagonal_counts = gpu.zeros((1, tiling.diagonals), np.int64)
            gpu.synchronize()

    def record_at(self, steps: Ints) -> AnyCounts:
        with self._working():
            counts = as_counts(self._gpu.download(self._totals_at(steps)))
        if not self._tiling.counts_diagonals:
            counts.d_perp[:] = coprime_d_perp(self.cars)
        return counts

    def _totals_at(self, steps: Ints) -> DeviceArray:
        gpu, count, most_samples = self._gpu, len(self._slots), len(steps)
        if self._needs_sum_rows:
            most_samples = self._make_room_for_diagonals(len(steps))
        most_steps = steps_per_launch(self._model, self._tiling, count, gpu.multiprocessors)
        totals = gpu.zeros((self._tiling.quantities, count, len(steps)), np.int64)
        self._times = gpu.upload(self._time + steps)
        """The times of the samples, kept here because the array must outlive the launches."""
        evolve = self._evolution(count)
        for span in spans(steps, most_steps, most_samples):
            self._take(span, evolve, totals)
        return totals

    def _evolution(self, count: int) -> Launch:
        """Return what all launches of the row kernel share: its grid and its first numbers."""
        tiling = self._tiling
        teams = min(self._teams, count * tiling.tiles)
        geometry = tiling.columns, tiling.diagonals, tiling.bin_groups, *tiling.rows, *tiling.words
        return Launch(
            kernel="evolve_rows",
            blocks=ceil_div(count * tiling.tiles, teams),
            threads=whole_warps(teams * tiling.team_size),
            shared_bytes=tiling.shared_bytes(teams),
            arrays=(),
            numbers=(teams, *geometry),
            generated=tiling.kernel,
        )

    def _make_room_for_diagonals(self, wanted_samples: int) -> int:
        """Allocate the counts of cars per diagonal, and return how many samples they hold.

        Call this only while no launch is queued, since it may free the previous array.
        """
        count, diagonals = len(self._slots), self._tiling.diagonals
        samples = min(wanted_samples, max(1, _MOST_DIAGONAL_COUNTS // (count * diagonals)))
        if self._diagonal_counts.shape[0] < count * samples:
            self._diagonal_counts = self._gpu.zeros((count * samples, diagonals), np.int64)
        return samples

    def _take(self, span: Span, evolve: Launch, totals: DeviceArray) -> None:
        count, all_samples = totals.shape[1:]
        period = self._tables[0].shape[0]
        clock = *_signed_halves(self._time), self._time % period, period
        arrays = self._source, self._target, self._slots_on_card, totals, self._diagonal_counts
        self._gpu.launch(
            evolve._replace(
                arrays=(*arrays, self._times, self._keys, *self._tables),
                numbers=(*evolve.numbers, *clock, *span, count, all_samples),
            )
        )
        if self._needs_sum_rows and (samples := span.last_sample - span.first_sample):
            diagonals, arrays_to_sum = self._tiling.diagonals, (self._diagonal_counts, totals)
            numbers = diagonals, samples, span.first_sample, count, all_samples
            threads = min(THREADS, whole_warps(diagonals))
            self._gpu.launch(
                Launch("sum_rows", count * samples, threads, 0, arrays_to_sum, numbers)
            )
        self._swap()
        self._time += span.steps

    def _conversion(self, to_cells: bool) -> tuple[str, int, tuple[int, ...]]:
        tiling = self._tiling
        shape = tiling.rows.length, tiling.columns, tiling.kernel.planes
        layout = *shape, tiling.is_transposed, to_cells
        return "pack_or_unpack_rows", tiling.rows.length * tiling.words.length, layout


def _signed_halves(time: int) -> tuple[int, ...]:
    """Split a time into its low and its high 32 bits, since a kernel's numbers are int32."""
    return struct.unpack("<ii", struct.pack("<q", time))
