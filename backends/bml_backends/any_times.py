"""A base for the batches whose kernels take any list of sample times."""

from abc import abstractmethod

import numpy as np

from bml._util.arrays import Ints
from bml.backend.contract import Batch, Counts


class AnyTimesBatch(Batch):
    def record(self, every: int, samples: int) -> Counts:
        return self.record_at(every * np.arange(1, samples + 1))

    @abstractmethod
    def record_at(self, steps: Ints) -> Counts: ...
