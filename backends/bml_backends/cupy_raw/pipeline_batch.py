"""The batch for standard BML on squares, which the fast kernels of pipeline.cu step."""

from itertools import cycle
from time import perf_counter

import numpy as np

from bml._util.arrays import Ints
from bml.backend.checking.compare import FIX_FOR_A_FAULT, MismatchError
from bml.backend.contract import Start
from bml.backend.counts import Counts
from bml.model.lattice import free_moves, steps_by_species
from bml_backends.cuda_common.gpu import DeviceArray, Gpu
from bml_backends.cupy_raw import pipeline_plan as plan
from bml_backends.cupy_raw.pipeline_plan import WarpTask
from bml_backends.cupy_raw.summary import SummarisingBatch

_STEPS_BEFORE_TIMING = 2**14
"""The steps that a batch takes before it times block sizes, which then adds under a tenth."""
_TRIAL_STEPS, _TRIAL_REPEATS = 128, 3
_CHECKED_STOPS = [_TRIAL_STEPS + steps for steps in (*range(0, 34, 2), *range(33, 50))]
"""The sample times of the short run that checks a new block size. They fill the largest blocks."""

TimedWarps = dict[tuple[int, int], int]
"""The fastest number of warps per block, keyed by L and the bit length of the lattice count."""


class PipelineBatch(SummarisingBatch):
    def __init__(self, gpu: Gpu, start: Start, timed_warps: TimedWarps) -> None:
        self._size, self._along = start.model.size, plan.lanes_along(start.model.size)
        self._elapsed = start.time % 2
        """The time, counted from the last even step at or before the start of the batch."""
        self._timed_warps = timed_warps
        super().__init__(gpu, start, (self._size, 2, self._along, 4))
        with self._working():
            self._positions = gpu.download(self._run(np.zeros(1, np.int64)))[2, :, 0]
            """The sum of the columns in which each lattice's cars stand."""

    def record_at(self, steps: Ints) -> Counts:
        times = self._elapsed + np.concatenate([[0], steps])
        with self._working():
            d_parallel, d_perp, positions, crossings = self._gpu.download(self._run(steps))
        # A blocked car falls back one column, or from the first to the last.
        before = np.column_stack([self._positions, positions[:, :-1]])
        blocked = before - positions + self._size * crossings
        self._positions = positions[:, -1]
        h_cars, v_cars = self.cars[..., np.newaxis]
        return Counts(
            d_parallel, d_perp, free_moves(h_cars, v_cars, times[:-1], times[1:]) - blocked
        )

    def keep(self, indices: Ints) -> None:
        super().keep(indices)
        self._positions = self._positions[indices]

    def _totals_at(self, steps: Ints) -> DeviceArray:
        gpu, count = self._gpu, len(self._slots)
        times = self._elapsed + np.concatenate([[0], steps])
        inputs = self._positions, self.cars, steps_by_species(times)
        positions, cars, species_steps = map(gpu.upload, inputs)
        arrays = (totals := self._run(steps)), positions, cars, species_steps
        self._launch_threads("find_moves", count, arrays, (count, len(steps), self._size))
        self._positions = gpu.download(positions)
        return totals

    def _run(self, steps: Ints) -> DeviceArray:
        totals = self._gpu.zeros((4, len(self._slots), len(steps)), np.int64)
        tasks = plan.warp_tasks(self._elapsed, (self._elapsed + steps).tolist())
        sample = 0
        for block in plan.blocks_of(tasks, warps := self._best_warps()):
            self._launch(block, warps, (self._source, self._target, totals), sample)
            self._swap()
            sample += sum(task.measures for task in block)
        self._elapsed += int(steps[-1])
        return totals

    def _launch(
        self, block: list[WarpTask], warps: int, arrays: tuple[DeviceArray, ...], sample: int
    ) -> None:
        """Launch the kernel for one block of tasks. `arrays` are source, target and totals."""
        strips = plan.strips_for(self._size, len(self._slots), warps, self._gpu.multiprocessors)
        arrays = *arrays[:2], self._slots_on_card, arrays[2]
        self._gpu.launch(plan.launch_for(block, arrays, self._size, strips, sample))

    def _best_warps(self) -> int:
        key = self._size, len(self._slots).bit_length()
        if key not in self._timed_warps:
            usual = plan.likely_best_warps(self._size, len(self._slots), self._gpu.multiprocessors)
            if self._elapsed < _STEPS_BEFORE_TIMING:
                return usual
            fastest = min(plan.WARP_CHOICES * _TRIAL_REPEATS, key=self._seconds_with)
            # Only the usual number was checked against the spec before this batch began.
            if fastest != usual and (self._counts_with(fastest) != self._counts_with(usual)).any():
                raise MismatchError(
                    f"at L = {self._size}, its blocks of {fastest} and of {usual} warps disagree",
                    FIX_FOR_A_FAULT,
                )
            self._timed_warps[key] = fastest
        return self._timed_warps[key]

    def _counts_with(self, warps: int) -> Ints:
        """Return the counts of a trial run with this block size, leaving the batch unchanged."""
        gpu, source, sample = self._gpu, self._source, 0
        copies = cycle([self._target, gpu.empty(source.shape, np.uint32)])
        totals = gpu.zeros((4, len(self._slots), len(_CHECKED_STOPS)), np.int64)
        for block in plan.blocks_of(plan.warp_tasks(0, _CHECKED_STOPS), warps):
            self._launch(block, warps, (source, target := next(copies), totals), sample)
            source, sample = target, sample + sum(task.measures for task in block)
        return gpu.download(totals)

    def _seconds_with(self, warps: int) -> float:
        """Return the seconds that a trial run takes with this block size."""
        totals = self._gpu.zeros((4, len(self._slots), 1), np.int64)
        self._gpu.synchronize()
        began = perf_counter()
        for block in plan.blocks_of(plan.warp_tasks(0, [_TRIAL_STEPS]), warps):
            self._launch(block, warps, (self._source, self._target, totals), 0)
        self._gpu.synchronize()
        return perf_counter() - began

    def _conversion(self, to_cells: bool) -> tuple[str, int, tuple[int, ...]]:
        size, kernel = self._size, "unpack_bands" if to_cells else "pack_bands"
        h_ahead, v_ahead = (self._elapsed + 1) // 2 % size, self._elapsed // 2 % size
        return kernel, size * self._along, (size, self._along, h_ahead, v_ahead)
