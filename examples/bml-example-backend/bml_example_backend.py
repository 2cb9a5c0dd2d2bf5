"""A complete backend for bml-traffic: one Boolean array for each species."""

import numpy as np
from numpy.typing import NDArray

import bml

H, V = 0, 1
AXIS = {H: 2, V: 1}  # Arrays are indexed [lattice, row, column].


class ExampleBatch(bml.Batch):
    def __init__(self, lattices: NDArray[np.uint8], time: int) -> None:
        self.cars = [lattices == 1, lattices == 2]
        self.time = time

    def record(self, every: int, samples: int) -> bml.Counts:
        counts = bml.Counts(*np.zeros((3, len(self.cars[H]), samples), np.int64))
        for sample in range(samples):
            for _ in range(every):
                counts.moves[:, sample] += self._step()
            counts.d_parallel[:, sample] = self._pairs(H) + self._pairs(V)
            counts.d_perp[:, sample] = self._d_perp()
        return counts

    def keep(self, indices: NDArray[np.int64]) -> None:
        self.cars = [cars[indices] for cars in self.cars]

    def lattices(self) -> NDArray[np.uint8]:
        return np.asarray(self.cars[H] + np.uint8(2) * self.cars[V])

    def _step(self) -> NDArray[np.int64]:
        species = self.time % 2
        moving = self.cars[species] & ~np.roll(self.cars[H] | self.cars[V], -1, AXIS[species])
        self.cars[species] ^= moving | np.roll(moving, 1, AXIS[species])
        self.time += 1
        return np.asarray(moving.sum(axis=(1, 2)))

    def _pairs(self, species: int) -> NDArray[np.int64]:
        cars = self.cars[species]
        return np.asarray((cars & np.roll(cars, -1, AXIS[species])).sum(axis=(1, 2)))

    def _d_perp(self) -> NDArray[np.int64]:
        size = self.cars[H].shape[1]
        row, diagonal = np.ogrid[:size, :size]
        # A negative column wraps round, as the torus does.
        per_diagonal = [cars[:, row, diagonal - row].sum(axis=1) for cars in self.cars]
        moving, waiting = per_diagonal[self.time % 2], per_diagonal[1 - self.time % 2]
        overlap = np.minimum(moving, waiting) + np.minimum(moving, np.roll(waiting, -1, axis=1))
        return np.asarray(overlap.sum(axis=1))


class ExampleBackend(bml.Backend):
    device = "CPU"

    def load(self, lattices: NDArray[np.uint8], time: int, threads: int) -> ExampleBatch:
        return ExampleBatch(lattices, time)
