"""The base class of batches on a GPU, which generates, packs and downloads their lattices."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.checking.compare import FIX_FOR_A_FAULT
from bml.backend.contract import BackendError, Batch, Start, recipe_for_a_device
from bml.model.lattice import count_cars
from bml.model.model import size_text
from bml.model.random_start import Recipe, philox_arguments
from bml_backends.cuda_common.gpu import DeviceArray, Gpu, Launch, ceil_div

THREADS = 256
_CELLS_PER_DRAWING_THREAD = 512
_CUDA_ERROR_OUT_OF_MEMORY = 2


@contextmanager
def working_on(gpu: Gpu, task: str) -> Iterator[None]:
    """Select the GPU for a `with` block, and report errors raised there as a `BackendError`."""
    try:
        with gpu.selected():
            yield
    except BackendError:
        raise
    except Exception as error:
        status = getattr(error, "status", getattr(error, "code", None))  # CuPy's, or Numba's.
        if isinstance(error, MemoryError) or status == _CUDA_ERROR_OUT_OF_MEMORY:
            raise BackendError(
                f"the GPU ran out of memory {task}. Fix: close other programs that use it "
                "(`nvidia-smi` lists them), choose a smaller size, or use the backend numba-cpu"
            ) from error
        raise BackendError(
            f"the GPU failed {task}: {type(error).__name__}: {error}. Fix: {FIX_FOR_A_FAULT}"
        ) from error


class CudaBatch(Batch):
    """A batch of lattices in GPU memory. A subclass provides the kernels that step them."""

    def __init__(self, gpu: Gpu, start: Start, packed_shape: tuple[int, ...]) -> None:
        self._gpu, self._model = gpu, start.model
        self._slots = np.arange(len(start.instances), dtype=np.int32)
        """The index of each remaining lattice in the arrays on the GPU."""
        with self._working():
            self._slots_on_card = gpu.upload(self._slots)
            self._source = gpu.empty((len(self._slots), *packed_shape), np.uint32)
            self._target = gpu.empty(self._source.shape, np.uint32)
            if recipe := recipe_for_a_device(start):
                cells, self.cars = _draw(gpu, start, recipe)
            else:
                lattices = start.lattices()
                cells, self.cars = gpu.upload(lattices), count_cars(lattices)
            self._convert(cells, self._slots_on_card, to_cells=False)
            gpu.synchronize()  # The cells must outlive the launch.

    def keep(self, indices: Ints) -> None:
        self._slots, self.cars = self._slots[indices], self.cars[:, indices]
        with self._working():
            self._slots_on_card = self._gpu.upload(self._slots)
            self._gpu.synchronize()

    def lattices(self) -> Cells:
        return self.some_lattices(np.arange(len(self._slots)))

    def some_lattices(self, indices: Ints) -> Cells:
        with self._working():
            cells = self._gpu.empty((len(indices), *self._model.shape), np.uint8)
            slots = self._gpu.upload(self._slots[indices])
            self._convert(cells, slots, to_cells=True)
            return self._gpu.download(cells)

    @abstractmethod
    def _conversion(self, to_cells: bool) -> tuple[str, int, tuple[int, ...]]:
        """Return the (un)packing kernel's name, threads per lattice, and layout arguments."""

    def _convert(self, cells: DeviceArray, slots: DeviceArray, to_cells: bool) -> None:
        (kernel, threads, layout), count = self._conversion(to_cells), cells.shape[0]
        arrays = cells, self._source, slots
        self._launch_threads(kernel, count * threads, arrays, (count, *layout))

    def _launch_threads(
        self, kernel: str, threads: int, arrays: tuple[DeviceArray, ...], numbers: tuple[int, ...]
    ) -> None:
        """Launch at least `threads` threads of a kernel whose threads are independent."""
        self._gpu.launch(Launch(kernel, ceil_div(threads, THREADS), THREADS, 0, arrays, numbers))

    def _working(self) -> AbstractContextManager[None]:
        return working_on(self._gpu, f"on lattices of size {size_text(self._model)}")

    def _swap(self) -> None:
        self._source, self._target = self._target, self._source


def _draw(gpu: Gpu, start: Start, recipe: Recipe) -> tuple[DeviceArray, Ints]:
    """Generate random lattices on the GPU, and return their cells and their numbers of cars."""
    count, cells = len(start.instances), start.model.cells
    words, counters = philox_arguments(start.model, recipe, start.seed, start.instances)
    drawn, cars = gpu.empty((count, *start.model.shape), np.uint8), gpu.zeros((2, count), np.int64)
    arrays = drawn, cars, gpu.upload(words), gpu.upload(counters)
    sharers = ceil_div(cells, _CELLS_PER_DRAWING_THREAD)
    blocks = ceil_div(count * sharers, THREADS)
    gpu.launch(Launch("draw", blocks, THREADS, 0, arrays, (count, cells, sharers)))
    return drawn, gpu.download(cars)
