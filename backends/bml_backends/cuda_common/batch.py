"""Lattices on a card: drawing, packing and fetching them. A subclass steps them."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import BackendError, Batch, Start
from bml.model.lattice import count_cars
from bml.model.random_start import Recipe, philox_arguments
from bml_backends.cuda_common.gpu import DeviceArray, Gpu, Launch
from bml_backends.cuda_common.tiling import ceil_div

THREADS = 256
_CELLS_PER_DRAWING_THREAD = 512


@contextmanager
def working_on(gpu: Gpu, task: str) -> Iterator[None]:
    """Select the card, and turn whatever its library raises into a `BackendError`."""
    try:
        with gpu.selected():
            yield
    except Exception as error:
        if isinstance(error, MemoryError) or gpu.is_out_of_memory(error):
            raise BackendError(
                f"the GPU ran out of memory {task}. Fix: close other programs that use it "
                "(`nvidia-smi` lists them), choose a smaller size, or use the backend numba-cpu"
            ) from error
        raise BackendError(
            f"the GPU failed {task}: {type(error).__name__}: {error}. "
            "Fix: use another backend, and report this with the output of `bml conformance`"
        ) from error


class CudaBatch(Batch):
    """A call queues all its launches, and waits once at the end."""

    def __init__(self, gpu: Gpu, start: Start, packed_shape: tuple[int, ...]) -> None:
        count = len(start.instances)
        self._gpu, self._size = gpu, start.model.size
        self._slots = np.arange(count, dtype=np.int32)
        """Where each lattice is stored. Those that were dropped are not listed."""
        self._elapsed = start.time % 2
        """Steps since the even time at which stored and true diagonals had the same numbers."""
        with self._working():
            self._source = gpu.empty((count, *packed_shape), np.uint32)
            self._target = gpu.empty((count, *packed_shape), np.uint32)
            self._slots_on_card = gpu.upload(self._slots)
            if isinstance(start.source, Recipe) and not start.source.exact:
                cells, self.cars = _draw(gpu, start, start.source)
            else:
                lattices = start.lattices()
                cells, self.cars = gpu.upload(lattices), count_cars(lattices)
            self._convert(cells, to_cells=False)
            gpu.synchronize()

    def keep(self, indices: Ints) -> None:
        self._slots, self.cars = self._slots[indices], self.cars[:, indices]
        with self._working():
            self._slots_on_card = self._gpu.upload(self._slots)
            self._gpu.synchronize()

    def lattices(self) -> Cells:
        with self._working():
            cells = self._gpu.empty((len(self._slots), self._size, self._size), np.uint8)
            self._convert(cells, to_cells=True)
            return self._gpu.download(cells)

    @abstractmethod
    def _conversion(self, to_cells: bool) -> tuple[str, int, tuple[int, ...]]:
        """The kernel that packs or unpacks, its threads for a lattice, and its layout's numbers."""

    def _working(self) -> AbstractContextManager[None]:
        return working_on(self._gpu, f"on lattices of size {self._size}")

    def _swap(self) -> None:
        self._source, self._target = self._target, self._source

    def _convert(self, cells: DeviceArray, to_cells: bool) -> None:
        kernel, threads, layout = self._conversion(to_cells)
        count, size = len(self._slots), self._size
        h_ahead, v_ahead = (self._elapsed + 1) // 2 % size, self._elapsed // 2 % size
        arrays = cells, self._source, self._slots_on_card
        numbers = count, size, *layout, h_ahead, v_ahead
        self._gpu.launch(
            Launch(kernel, ceil_div(count * threads, THREADS), THREADS, 0, arrays, numbers)
        )


def _draw(gpu: Gpu, start: Start, recipe: Recipe) -> tuple[DeviceArray, Ints]:
    """Return the cells on the card, and their numbers of cars."""
    count, cells = len(start.instances), start.model.cells
    words, counters = philox_arguments(start.model, recipe, start.seed, start.instances)
    drawn, cars = gpu.empty((count, *start.model.shape), np.uint8), gpu.zeros((2, count), np.int64)
    arrays = drawn, cars, gpu.upload(words), gpu.upload(counters)
    sharers = ceil_div(cells, _CELLS_PER_DRAWING_THREAD)
    blocks = ceil_div(count * sharers, THREADS)
    gpu.launch(Launch("draw", blocks, THREADS, 0, arrays, (count, cells, sharers)))
    return drawn, gpu.download(cars)
