"""A backend made of a library's `Gpu` and a kernel's `Planner`."""

from abc import abstractmethod

from bml._util.arrays import Cells
from bml.backend.contract import Backend, Batch
from bml.model import Model
from bml_backends.cuda_common.availability import choose_card
from bml_backends.cuda_common.batch import CudaBatch, working_on
from bml_backends.cuda_common.driver import Card, Driver
from bml_backends.cuda_common.gpu import Gpu, Planner

# Enough to fill the largest cards several times over. More would only cost the host memory.
_MAX_CELLS = 2**27
_MAX_LATTICES = 2**14
# A byte for each cell on its way in or out, half a byte for both packed copies, and counts.
_BYTES_PER_CELL = 2
_BYTES_PER_LATTICE = 4096


class CudaBackend(Backend):
    on_gpu = True
    planner: Planner

    def __init__(self, device: str | None = None) -> None:
        driver, card = choose_card(device)
        self.gpu = self.open(driver, card)
        self.device = f"{card.name} (CUDA device {card.number})"

    @abstractmethod
    def open(self, driver: Driver, card: Card) -> Gpu:
        """Import the library, or raise `BackendUnavailableError`."""

    def load(self, lattices: Cells, time: int, threads: int) -> Batch:
        return CudaBatch(self.gpu, self.planner, lattices, time)

    def batch_size(self, size: int) -> int:
        with working_on(self.gpu, "while starting up"):
            room = self.gpu.free_bytes() // 2  # The rest is for the samples, and for others.
        cells = Model.square(size).cells
        fitting = room // (_BYTES_PER_CELL * cells + _BYTES_PER_LATTICE)
        return max(1, min(fitting, _MAX_CELLS // cells, _MAX_LATTICES))
