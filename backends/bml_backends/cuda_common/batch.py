"""Lattices on a card. A subclass packs and steps them."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np

from bml._util.arrays import Ints
from bml.backend.contract import BackendError, Start
from bml.model.model import size_text
from bml_backends.cuda_common.gpu import DeviceArray, Gpu
from bml_backends.slotted import SlottedBatch

THREADS = 256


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


class CudaBatch(SlottedBatch):
    """A call queues all its launches, and waits once at the end."""

    def __init__(self, gpu: Gpu, start: Start) -> None:
        self._gpu, self._model = gpu, start.model
        self._slots = np.arange(len(start.instances), dtype=np.int32)
        """Where each lattice is stored. Those that were dropped are not listed."""
        with self._working():
            self._slots_on_card = gpu.upload(self._slots)
            self._source, self.cars = self._load(start)
            self._target = gpu.empty(self._source.shape, np.uint32)
            gpu.synchronize()

    def keep(self, indices: Ints) -> None:
        self._slots, self.cars = self._slots[indices], self.cars[:, indices]
        with self._working():
            self._slots_on_card = self._gpu.upload(self._slots)
            self._gpu.synchronize()

    @abstractmethod
    def _load(self, start: Start) -> tuple[DeviceArray, Ints]:
        """Return the packed lattices on the card, and their numbers of cars."""

    def _working(self) -> AbstractContextManager[None]:
        return working_on(self._gpu, f"on lattices of size {size_text(self._model)}")

    def _swap(self) -> None:
        self._source, self._target = self._target, self._source
