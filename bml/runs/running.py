"""Wraps a backend's batch, and tracks its time and which of its lattices are still running."""

from collections.abc import Callable

import numpy as np

from bml._util.arrays import Cells, Flags, Ints
from bml.backend.contract import Backend, Batch, Start, require_support
from bml.backend.registry import check_on_gpu
from bml.model import Model

ShowLattices = Callable[[Ints, int, Cells], object]
"""A callback that takes the indices of some lattices of a batch, a time, and their cells."""


class RunningBatch:
    def __init__(self, backend: Backend, start: Start, threads: int) -> None:
        """Start the batch. No reference to its starting lattices is kept."""
        require_support(type(backend).__name__, backend, start.model)
        self.batch, self.cars = backend.start_batch(start, threads)
        self.model, self.time = start.model, start.time
        self.members: Ints = np.arange(len(start.instances))
        """The original indices of the lattices that are still in the batch."""
        self._backend, self._threads, self.on_gpu = backend, threads, backend.on_gpu
        self._instances, self._seed = start.instances, start.seed

    def fetch(self, which: Flags) -> Cells:
        return self.batch.some_lattices(np.flatnonzero(which))

    def remove(self, which: Flags) -> None:
        self.members = self.members[~which]
        if len(self.members):
            self.batch.keep(np.flatnonzero(~which))

    def copy(
        self, lattices: Cells, time: int, model: Model | None = None, members: Ints | None = None
    ) -> Batch:
        """Start a separate batch of `lattices`, by default of the same model.

        They have the noise of the batch's `members` if those are given, and otherwise any.
        """
        instances = np.arange(len(lattices)) if members is None else self._instances[members]
        start = Start(model or self.model, time, lattices, instances, self._seed)
        if model:
            check_on_gpu(self._backend, model, len(lattices))
        return self._backend.start_batch(start, self._threads)[0]
