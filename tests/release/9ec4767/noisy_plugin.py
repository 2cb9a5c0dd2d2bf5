"""A backend written to the contract of 9ec4767, which claims to support every model.

It asserts all that the contract promised it, and that a model holds nothing that it would ignore.
"""

import hashlib
import math

import numpy as np

import bml

TURNING, SKIPPING = 0, 1


def philox(x0, x1, x2, x3, k0, k1):
    for _ in range(10):
        a, b = np.uint64(0xD2511F53) * x0, np.uint64(0xCD9E8D57) * x2
        x0, x1, x2, x3 = (b >> 32) ^ x1 ^ k0, b % 2**32, (a >> 32) ^ x3 ^ k1, a % 2**32
        k0, k1 = (k0 + 0x9E3779B9) % 2**32, (k1 + 0xBB67AE85) % 2**32
    return x0, x1, x2, x3


class NoisyBatch(bml.Batch):
    def __init__(self, start):
        self.model, self.time, self.cells = start.model, start.time, start.lattices().copy()
        texts = [f"noise {start.seed} {instance}".encode() for instance in start.instances]
        keys = [np.frombuffer(hashlib.sha256(text).digest()[:8], "<u4") for text in texts]
        self.keys = np.array(keys, np.uint64)

    def record(self, every, samples):
        return self.record_at(every * np.arange(1, samples + 1))

    def record_at(self, steps):
        assert len(steps)
        assert (np.diff(steps, prepend=0) >= 0).all()
        counts = bml.Counts(*np.zeros((3, len(self.cells), len(steps)), np.int64))
        for sample, gap in enumerate(np.diff(steps, prepend=0)):
            for _ in range(gap):
                counts.moves[:, sample] += self.step()
            counts.d_parallel[:, sample], counts.d_perp[:, sample] = self.measure()
        return counts

    def keep(self, indices):
        self.cells, self.keys = self.some_lattices(indices), self.keys[indices]

    def lattices(self):
        return self.cells.copy()

    def some_lattices(self, indices):
        assert len(indices)
        assert (np.diff(indices) > 0).all()
        return self.cells[indices]

    def events(self, purpose, chance):
        if not chance:
            return np.zeros(self.cells.shape, bool)
        count, rows, columns = self.cells.shape
        call, lattice, row, word = np.indices((8, count, rows, -(-columns // 32)), np.uint64)
        high, low = map(np.uint64, divmod(self.time, 2**32))
        words = philox(
            word + 2**16 * call + 2**24 * purpose, row, low, high, *self.keys.T[:, lattice]
        )
        u, (j_word, j_bit) = 0, np.divmod(np.arange(columns, dtype=np.uint64), 32)
        for digit in range(32):
            u = 2 * u + (words[digit % 4][digit // 4][..., j_word] >> j_bit & 1)
        return u < round(2**32 * chance)

    def step(self):
        car, axis = (2, 1) if self.time % 2 else (1, 2)
        tries = (self.cells != 0) & ((self.cells == car) != self.events(TURNING, self.model.turn))
        is_free = np.roll(self.cells, -1, axis) == 0
        moving = self.cells * (tries & is_free & ~self.events(SKIPPING, self.model.skip))
        self.cells = self.cells - moving + np.roll(moving, 1, axis)
        self.time += 1
        return np.count_nonzero(moving, axis=(1, 2))

    def measure(self):
        h, v = self.cells == 1, self.cells == 2
        pairs = (h & np.roll(h, -1, 2)).sum(axis=(1, 2)) + (v & np.roll(v, -1, 1)).sum(axis=(1, 2))
        diagonal = np.indices(self.model.shape).sum(axis=0).ravel() % self.model.diagonals
        h, v = (
            np.array([np.bincount(diagonal, each.ravel()) for each in cars], np.int64)
            for cars in (h, v)
        )
        moving, waiting = (v, h) if self.time % 2 else (h, v)
        return pairs, (np.minimum(h, v) + np.minimum(moving, np.roll(waiting, -1, 1))).sum(axis=1)


class NoisyBackend(bml.Backend):
    device = "a pair of dice"
    batches_at_once = 2

    def __init__(self, device=None):
        self.on_gpu = device == "card"

    def supports_model(self, model):
        return True

    def sweep_devices(self):
        return ["card"]

    def batch_size(self, size):
        assert type(size) is int
        return 4

    def load(self, lattices, time, threads):
        raise AssertionError("start_batch is overridden, and load knows nothing of noise")

    def start_batch(self, start, threads):
        model, source, lattices = start.model, start.source, start.lattices()
        assert model == bml.Model(model.shape, model.skip, model.turn)
        assert model.diagonals == math.gcd(*model.shape)
        assert lattices.shape == (len(start.instances), *model.shape)
        assert lattices.dtype == np.uint8
        assert lattices.flags.c_contiguous
        assert not lattices.flags.writeable
        assert (np.diff(start.instances) > 0).all()
        assert threads >= 1
        if isinstance(source, bml.Recipe):
            options = {"seed": start.seed, "h_share": source.h_share, "exact": source.exact}
            for lattice, instance in zip(lattices, start.instances, strict=True):
                drawn = bml.random_lattice(
                    model.shape, source.density, instance=instance, **options
                )
                assert np.array_equal(lattice, drawn)
        cars = [np.count_nonzero(lattices == species, axis=(1, 2)) for species in (1, 2)]
        return NoisyBatch(start), np.array(cars, np.int64)
