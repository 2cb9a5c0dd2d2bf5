"""The spec as the backend `numpy`."""

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import Backend, Batch, Counts
from bml.model import spec


class NumpyBatch(Batch):
    def __init__(self, lattices: Cells, time: int) -> None:
        self.H = (lattices == 1).astype(np.uint8)
        self.V = (lattices == 2).astype(np.uint8)
        self.t = time

    def record(self, every: int, samples: int) -> Counts:
        counts = Counts(*np.zeros((3, len(self.H), samples), np.int64))
        for sample in range(samples):
            counts.moves[:, sample] = self._take_steps(every)
            counts.d_parallel[:, sample] = spec.d_parallel(self.H, self.V)
            counts.d_perp[:, sample] = spec.d_perp(self.H, self.V, self.t)
        return counts

    def advance(self, steps: int) -> None:
        self._take_steps(steps)

    def keep(self, indices: Ints) -> None:
        self.H, self.V = self.H[indices], self.V[indices]

    def lattices(self) -> Cells:
        return np.asarray(self.H + 2 * self.V)

    def _take_steps(self, steps: int) -> Ints:
        moves = np.zeros(len(self.H), np.int64)
        for _ in range(steps):
            self.H, self.V, moved = spec.step(self.H, self.V, self.t)
            self.t += 1
            moves += moved
        return moves


class NumpyBackend(Backend):
    """The spec as a backend: slow, and the standard that the others are held to."""

    needs_self_test = False

    def load(self, lattices: Cells, time: int, threads: int) -> Batch:
        return NumpyBatch(lattices, time)
