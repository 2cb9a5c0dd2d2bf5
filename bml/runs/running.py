"""A backend's batch, from which lattices leave one by one."""

from dataclasses import replace

import numpy as np

from bml._util.arrays import Cells, Flags, Ints
from bml.backend.contract import Backend, Batch, Start, require_support


class RunningBatch:
    def __init__(self, backend: Backend, start: Start, threads: int) -> None:
        """Start the batch. No reference to its starting lattices is kept."""
        require_support(type(backend).__name__, backend, start.model)
        self.batch, self.cars = backend.start_batch(start, threads)
        self.model, self.time = start.model, start.time
        self.members: Ints = np.arange(len(start.instances))
        """The lattices that are still in the batch, numbered as they were at the start."""
        self._backend, self._threads = backend, threads
        self._start = replace(start, source=np.zeros(0, np.uint8))

    def fetch(self, which: Flags) -> Cells:
        return self.batch.some_lattices(np.flatnonzero(which))

    def remove(self, which: Flags) -> None:
        self.members = self.members[~which]
        if len(self.members):
            self.batch.keep(np.flatnonzero(~which))

    def copy(self, lattices: Cells, time: int) -> Batch:
        """Start another batch of the same model. Its noise is not that of the originals."""
        start = replace(self._start, time=time, source=lattices, instances=np.arange(len(lattices)))
        return self._backend.start_batch(start, self._threads)[0]
