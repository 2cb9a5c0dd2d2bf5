"""A batch of lattices on a card. A call queues all its launches, and waits once at the end."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import BackendError, Batch, Counts
from bml_backends.cuda_common.gpu import Buffers, DeviceArray, Gpu, Launch, Planner
from bml_backends.cuda_common.intervals import Intervals, split_intervals, steps_per_launch
from bml_backends.cuda_common.tiling import ceil_div, whole_warps

_MOST_DIAGONAL_COUNTS = 2**23
_THREADS = 256


@contextmanager
def working_on(gpu: Gpu, task: str) -> Iterator[None]:
    """Select the card, and turn whatever its library raises into a `BackendError`."""
    try:
        with gpu.selected():
            yield
    except Exception as error:
        if gpu.is_out_of_memory(error):
            raise BackendError(
                f"the GPU ran out of memory {task}. Fix: close other programs that use it "
                "(`nvidia-smi` lists them), choose a smaller size, or use the backend numba-cpu"
            ) from error
        raise BackendError(
            f"the GPU failed {task}: {type(error).__name__}: {error}. "
            "Fix: use another backend, and report this with the output of `bml conformance`"
        ) from error


class CudaBatch(Batch):
    def __init__(self, gpu: Gpu, planner: Planner, lattices: Cells, time: int) -> None:
        count, size, _ = lattices.shape
        self._gpu = gpu
        self._planner = planner
        self._tiling = tiling = planner.tiling(size)
        self._slots = np.arange(count, dtype=np.int32)
        self._task = f"on lattices of size {size}"
        self._elapsed = time % 2
        """Steps since the even time at which stored and true diagonals had the same numbers."""

        shape = (count, tiling.diagonals, tiling.words.length, 2)
        with working_on(gpu, self._task):
            self._buffers = Buffers(
                source=gpu.empty(shape, np.uint32),
                target=gpu.empty(shape, np.uint32),
                slots=gpu.upload(self._slots),
                totals=gpu.zeros((3, 1, 1), np.int64),
                diagonal_counts=gpu.zeros((1, tiling.diagonals), np.uint32),
            )
            cells = gpu.upload(lattices)
            self._convert("pack", cells)
            gpu.synchronize()

    def record(self, every: int, samples: int) -> Counts:
        gpu, tiling, count = self._gpu, self._tiling, len(self._slots)
        most_samples = most_steps = steps_per_launch(tiling, count)
        if needs_diagonal_counts := self._planner.needs_diagonal_counts(tiling):
            most_samples = max(1, _MOST_DIAGONAL_COUNTS // (count * tiling.diagonals))
        with working_on(gpu, self._task):
            self._buffers = self._buffers._replace(totals=gpu.zeros((3, count, samples), np.int64))
            for intervals in split_intervals(every, samples, most_steps, most_samples):
                if needs_diagonal_counts and intervals.reaches_sample:
                    self._take_and_sum_d_perp(intervals)
                else:
                    self._take(intervals, measuring=True)
            totals = gpu.download(self._buffers.totals)
        if (copies := tiling.diagonals // tiling.size) > 1:
            totals //= copies
        return Counts(*totals)

    def advance(self, steps: int) -> None:
        with working_on(self._gpu, self._task):
            for intervals in split_intervals(
                steps, 1, steps_per_launch(self._tiling, len(self._slots))
            ):
                self._take(intervals, measuring=False)
            self._gpu.synchronize()

    def keep(self, indices: Ints) -> None:
        self._slots = self._slots[indices]
        with working_on(self._gpu, self._task):
            self._buffers = self._buffers._replace(slots=self._gpu.upload(self._slots))

    def lattices(self) -> Cells:
        size = self._tiling.size
        with working_on(self._gpu, self._task):
            cells = self._gpu.empty((len(self._slots), size, size), np.uint8)
            self._convert("unpack", cells)
            return self._gpu.download(cells)

    def _take(self, intervals: Intervals, measuring: bool) -> None:
        buffers, odd = self._buffers, self._elapsed % 2
        self._gpu.launch(self._planner.launch(self._tiling, buffers, intervals, odd, measuring))
        self._buffers = buffers._replace(source=buffers.target, target=buffers.source)
        self._elapsed += intervals.every * intervals.samples

    def _take_and_sum_d_perp(self, intervals: Intervals) -> None:
        count, diagonals = len(self._slots), self._tiling.diagonals
        rows = count * intervals.samples
        if self._buffers.diagonal_counts.shape[0] < rows:
            diagonal_counts = self._gpu.zeros((rows, diagonals), np.uint32)
            self._buffers = self._buffers._replace(diagonal_counts=diagonal_counts)
        self._take(intervals, measuring=True)

        arrays = self._buffers.diagonal_counts, self._buffers.totals
        numbers = (
            count,
            diagonals,
            intervals.samples,
            intervals.first,
            self._buffers.totals.shape[2],
        )
        threads = min(_THREADS, whole_warps(diagonals))
        self._gpu.launch(Launch("sum_d_perp", rows, threads, 0, arrays, numbers))

    def _convert(self, kernel: str, cells: DeviceArray) -> None:
        """Run `pack` or `unpack`, with a thread for each stored word."""
        count, size, diagonals = len(self._slots), self._tiling.size, self._tiling.diagonals
        words = self._tiling.words.length
        h_ahead, v_ahead = (self._elapsed + 1) // 2 % size, self._elapsed // 2 % size
        arrays = cells, self._buffers.source, self._buffers.slots
        numbers = count, size, diagonals, words, h_ahead, v_ahead
        blocks = ceil_div(count * diagonals * words, _THREADS)
        self._gpu.launch(Launch(kernel, blocks, _THREADS, 0, arrays, numbers))
