"""Squares that are stored by counter-diagonals: drawing, packing and fetching them on the card."""

from abc import abstractmethod

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import Start, recipe_for_a_device
from bml.model.lattice import count_cars
from bml.model.random_start import Recipe, philox_arguments
from bml_backends.cuda_common.batch import THREADS, CudaBatch
from bml_backends.cuda_common.gpu import DeviceArray, Gpu, Launch
from bml_backends.cuda_common.tiling import ceil_div

_CELLS_PER_DRAWING_THREAD = 512


class DiagonalBatch(CudaBatch):
    def __init__(self, gpu: Gpu, start: Start, packed_shape: tuple[int, ...]) -> None:
        self._size, self._packed_shape = start.model.size, packed_shape
        self._elapsed = start.time % 2
        """Steps since the even time at which stored and true diagonals had the same numbers."""
        super().__init__(gpu, start)

    def some_lattices(self, indices: Ints) -> Cells:
        with self._working():
            cells = self._gpu.empty((len(indices), self._size, self._size), np.uint8)
            slots = self._gpu.upload(self._slots[indices])
            self._convert((cells, self._source, slots), to_cells=True)
            return self._gpu.download(cells)

    @abstractmethod
    def _conversion(self, to_cells: bool) -> tuple[str, int, tuple[int, ...]]:
        """The kernel that packs or unpacks, its threads for a lattice, and its layout's numbers."""

    def _load(self, start: Start) -> tuple[DeviceArray, Ints]:
        packed = self._gpu.empty((len(self._slots), *self._packed_shape), np.uint32)
        if recipe := recipe_for_a_device(start):
            cells, cars = _draw(self._gpu, start, recipe)
        else:
            lattices = start.lattices()
            cells, cars = self._gpu.upload(lattices), count_cars(lattices)
        self._convert((cells, packed, self._slots_on_card), to_cells=False)
        self._gpu.synchronize()  # The cells must outlive the launch.
        return packed, cars

    def _convert(self, arrays: tuple[DeviceArray, ...], to_cells: bool) -> None:
        """`arrays` are the cells, the packed lattices, and the slots of those to convert."""
        kernel, threads, layout = self._conversion(to_cells)
        count, size = arrays[0].shape[:2]
        h_ahead, v_ahead = (self._elapsed + 1) // 2 % size, self._elapsed // 2 % size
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
