"""A backend written to the contract of a27177d. It asserts all that the contract promised it."""

import numpy as np

import bml


class ReleasedBatch(bml.Batch):
    def __init__(self, lattices, time):
        self.cells, self.time = lattices.copy(), time

    def record(self, every, samples):
        assert type(every) is type(samples) is int
        assert samples >= 1
        counts = bml.Counts(*np.zeros((3, len(self.cells), samples), np.int64))
        for sample in range(samples):
            for _ in range(every):
                counts.moves[:, sample] += self.step()
            counts.d_parallel[:, sample], counts.d_perp[:, sample] = self.measure()
        return counts

    def keep(self, indices):
        assert len(indices)
        assert (np.diff(indices) > 0).all()
        self.cells = self.cells[indices]

    def lattices(self):
        return self.cells.copy()

    def step(self):
        car, axis = (2, 1) if self.time % 2 else (1, 2)
        moving = (self.cells == car) & (np.roll(self.cells, -1, axis) == 0)
        self.cells[moving] = 0
        self.cells[np.roll(moving, 1, axis)] = car
        self.time += 1
        return moving.sum(axis=(1, 2))

    def measure(self):
        h, v = self.cells == 1, self.cells == 2
        pairs = (h & np.roll(h, -1, 2)).sum(axis=(1, 2)) + (v & np.roll(v, -1, 1)).sum(axis=(1, 2))
        row, diagonal = np.ogrid[: h.shape[1], : h.shape[1]]
        h, v = (cars[:, row, diagonal - row].sum(axis=1) for cars in (h, v))
        moving, waiting = (v, h) if self.time % 2 else (h, v)
        return pairs, (np.minimum(h, v) + np.minimum(moving, np.roll(waiting, -1, 1))).sum(axis=1)


class ReleasedBackend(bml.Backend):
    device = "an abacus"
    on_gpu = emulated = False
    needs_self_test = True

    def __init__(self, device=None):
        if device == "absent":
            raise bml.BackendUnavailableError("there is no such abacus", "buy one")
        self.is_broken = device == "broken"
        self.on_gpu = device == "card"

    def load(self, lattices, time, threads):
        count, rows, columns = lattices.shape
        assert rows == columns
        assert lattices.dtype == np.uint8
        assert lattices.flags.c_contiguous
        assert not lattices.flags.writeable
        assert threads >= 1
        assert count <= self.batch_size(rows) or rows != 12
        if self.is_broken and rows == 12:
            raise bml.BackendError("a bead fell off")
        return ReleasedBatch(lattices, time)

    def batch_size(self, size):
        assert type(size) is int
        return 3
