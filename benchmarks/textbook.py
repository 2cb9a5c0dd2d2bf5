"""The level `plain` of Numba as a backend, under the name that it has among the workloads."""

import numba

from bml import Backend, Batch, Start
from bml._util.arrays import Ints
from bml.backend.numpy_backend import NumpyBatch
from bml.bench.plain import in_numba
from bml.model.lattice import count_cars


class TextbookBatch(NumpyBatch):
    """Steps with the plain kernel when nothing is measured, and otherwise with the spec."""

    def advance(self, steps: int) -> None:
        if self.t % 2 or steps % 2 or self.H.shape[2] < 2:
            super().advance(steps)
            return
        lattices = self.lattices()
        for cells in lattices:
            in_numba.advance(cells, steps)
        super().__init__(lattices, self.t + steps)


class TextbookBackend(Backend):
    device = f"CPU, one byte per cell in Numba with {numba.config.NUMBA_NUM_THREADS} threads"

    def start_batch(self, start: Start, threads: int) -> tuple[Batch, Ints]:
        lattices = start.lattices()
        return TextbookBatch(lattices, start.time), count_cars(lattices)
