"""What the built-in backends share."""

from abc import abstractmethod

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import Backend, Batch, Start
from bml.model import Model
from bml_backends.slotted import SlottedBatch


class BuiltInBackend(Backend):
    """Computes every model, so every batch begins from a `Start`."""

    model_features = ("inflow",)

    @abstractmethod
    def new_batch(self, start: Start, threads: int) -> SlottedBatch: ...

    def supports_model(self, model: Model) -> bool:
        return True

    def start_batch(self, start: Start, threads: int) -> tuple[Batch, Ints]:
        batch = self.new_batch(start, threads)
        return batch, batch.cars

    def load(self, lattices: Cells, time: int, threads: int) -> Batch:
        """For outside callers, to whom `load` means the paper's rule."""
        start = Start(Model(lattices.shape[1:]), time, lattices, np.arange(len(lattices)))
        return self.new_batch(start, threads)
