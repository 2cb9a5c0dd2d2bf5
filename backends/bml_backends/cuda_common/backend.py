"""The base class of the CUDA backends, which chooses a GPU and the size of a batch."""

from abc import abstractmethod
from functools import cached_property

from bml._util.arrays import Ints
from bml.backend.contract import Backend, Batch, Start
from bml.model import Model
from bml_backends.cuda_common.availability import choose_card
from bml_backends.cuda_common.batch import CudaBatch, working_on
from bml_backends.cuda_common.driver import Card, Driver, ask_for_blocking_waits
from bml_backends.cuda_common.gpu import Gpu

# What keeps one multiprocessor busy, on strips of the pipeline that are long beside their halos.
_CELLS_PER_MULTIPROCESSOR = 2**23
_LATTICES_PER_MULTIPROCESSOR = 128
_MAX_CELLS = 2**31
# A byte for each cell on its way in or out, and the rest for both packed copies and the counts.
_BYTES_PER_CELL = 2
_BYTES_PER_LATTICE = 4096


class CudaBackend(Backend):
    on_gpu = True
    batches_at_once = 3

    def __init__(self, device: str | None = None) -> None:
        driver, card = choose_card(device)
        self.gpu = self.open(driver, card)
        ask_for_blocking_waits(card)
        self._card, self._cards = card, driver.cards
        self.device = f"{card.name} (CUDA device {card.number})"

    @abstractmethod
    def open(self, driver: Driver, card: Card) -> Gpu:
        """Import the CUDA library and return a `Gpu`, or raise `BackendUnavailableError`."""

    @abstractmethod
    def new_batch(self, start: Start) -> CudaBatch: ...

    def supports_model(self, model: Model) -> bool:
        return True

    def start_batch(self, start: Start, threads: int) -> tuple[Batch, Ints]:
        batch = self.new_batch(start)
        return batch, batch.cars

    def sweep_devices(self) -> list[str]:
        return [str(card.number) for card in self._cards]

    def most_processes(self) -> int:
        return self._card.most_processes

    def batch_size(self, size: int) -> int:
        cells, multiprocessors = Model.square(size).cells, self.gpu.multiprocessors
        fitting = self._room // (_BYTES_PER_CELL * cells + _BYTES_PER_LATTICE)
        filling = min(_MAX_CELLS, _CELLS_PER_MULTIPROCESSOR * multiprocessors) // cells
        return max(1, min(fitting, filling, _LATTICES_PER_MULTIPROCESSOR * multiprocessors))

    @cached_property
    def _room(self) -> int:
        """The GPU memory in bytes for one batch. All batches share half of what is free."""
        with working_on(self.gpu, "while starting up"):
            return self.gpu.free_bytes() // (2 * self.batches_at_once)
