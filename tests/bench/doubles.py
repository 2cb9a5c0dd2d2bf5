"""Backends of known speed or with known faults. All pass the self-test unless they say not."""

import os
import time

import numpy as np

from bml import Backend, BackendUnavailableError, Counts
from bml.backend.numpy_backend import NumpyBackend, NumpyBatch
from tests.batches import cars_of

TROUBLE = 48
"""The size at which the faulty ones misbehave; the self-test never uses it."""


class Honest(Backend):
    def batch(self, lattices, time):
        return NumpyBatch(lattices, time)

    def start_batch(self, start, threads):
        return self.batch(start.lattices(), start.time), cars_of(start.lattices())


class AnyModel(NumpyBackend):
    needs_self_test = True


class Emulated(Honest):
    emulated = True

    def batch(self, lattices, time):
        raise AssertionError("an emulated backend was run")


class Unavailable(Honest):
    def __init__(self):
        raise BackendUnavailableError("no such card")


class _Miscounting(NumpyBatch):
    def record_at(self, steps):
        counts = super().record_at(steps)
        return counts._replace(d_perp=counts.d_perp + 1)


class FailsSelfTest(Honest):
    def batch(self, lattices, time):
        return _Miscounting(lattices, time)


class _Troubled(Honest):
    def batch(self, lattices, time):
        batch = self.trouble if lattices.shape[-1] == TROUBLE else NumpyBatch
        return batch(lattices, time)


class Miscounts(_Troubled):
    trouble = _Miscounting


class SkipsSteps(_Troubled):
    class trouble(NumpyBatch):
        def advance(self, steps):
            super().advance(steps - 2)


class WrongLate(Honest):
    """Calls `fault(batch, counts)` after each measurement that begins at t = 70 or later."""

    def __init__(self, fault):
        self._fault = fault

    def batch(self, lattices, time):
        batch = NumpyBatch(lattices, time)

        def record_at(steps):
            is_late, counts = batch.t >= 70, NumpyBatch.record_at(batch, steps)
            if is_late:
                self._fault(batch, counts)
            return counts

        batch.record_at = record_at
        return batch


class Crashes(_Troubled):
    def trouble(self, lattices, time):
        print("last words", flush=True)
        os._exit(7)


class RunsOutOfMemory(_Troubled):
    def trouble(self, lattices, time):
        raise MemoryError


class Hangs(_Troubled):
    def trouble(self, lattices, start):
        time.sleep(600)


class _Deferring(NumpyBatch):
    """Like a GPU, `advance` only queues the work, and the wait comes with the next result."""

    WAIT = 0.05
    queued = False

    def advance(self, steps):
        super().advance(steps)
        self.queued = True

    def record_at(self, steps):
        time.sleep(self.WAIT * self.queued)
        self.queued = False
        return super().record_at(steps)


class Defers(Honest):
    def batch(self, lattices, time):
        return _Deferring(lattices, time)


class _Paced(NumpyBatch):
    """Sleeps instead of computing, so that its speed is known; its lattices never settle."""

    def record_at(self, steps):
        self.advance(steps[-1])
        return Counts(*np.ones((3, len(self.H), len(steps)), np.int64))

    def advance(self, steps):
        time.sleep(self.H.size * steps / self.rate)


class _PacedBackend(Honest):
    """For calibration alone: it does not compute the model."""

    needs_self_test = False

    def batch(self, lattices, time):
        batch = _Paced(lattices, time)
        batch.rate = self.rate(lattices.shape[-1])
        return batch


class Steady(_PacedBackend):
    def rate(self, size):
        return 1e8


class GoodWhenLarge(_PacedBackend):
    def rate(self, size):
        return 2e9 if size >= 128 else 5e6
