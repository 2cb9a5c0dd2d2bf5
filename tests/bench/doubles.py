"""Backends of known speed or with known faults. All pass the self-test unless they say not."""

import os
import time

import numpy as np

from bml import Backend, BackendUnavailableError, Counts
from bml.backend.numpy_backend import NumpyBackend, NumpyBatch

TROUBLE = 48
"""The size at which the faulty ones misbehave; the self-test never uses it."""


class Honest(NumpyBackend):
    needs_self_test = True


class AnyModel(Honest):
    def supports_model(self, model):
        return True


class Emulated(Honest):
    emulated = True

    def load(self, lattices, time, threads):
        raise AssertionError("an emulated backend was run")


class Unavailable(Honest):
    def __init__(self):
        raise BackendUnavailableError("no such card")


class _Miscounting(NumpyBatch):
    def record(self, every, samples):
        counts = super().record(every, samples)
        return counts._replace(d_perp=counts.d_perp + 1)


class FailsSelfTest(Honest):
    def load(self, lattices, time, threads):
        return _Miscounting(lattices, time)


class _Troubled(Honest):
    def load(self, lattices, time, threads):
        batch = self.trouble if lattices.shape[-1] == TROUBLE else NumpyBatch
        return batch(lattices, time)


class Miscounts(_Troubled):
    trouble = _Miscounting


class SkipsSteps(_Troubled):
    class trouble(NumpyBatch):
        def advance(self, steps):
            super().advance(steps - 2)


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

    def record(self, every, samples):
        time.sleep(self.WAIT * self.queued)
        self.queued = False
        return super().record(every, samples)


class Defers(Honest):
    def load(self, lattices, time, threads):
        return _Deferring(lattices, time)


class _Paced(NumpyBatch):
    """Sleeps instead of computing, so that its speed is known; its lattices never settle."""

    def record(self, every, samples):
        self.advance(every * samples)
        return Counts(*np.ones((3, len(self.H), samples), np.int64))

    def advance(self, steps):
        time.sleep(self.H.size * steps / self.rate)


class _PacedBackend(Backend):
    """For calibration alone: it does not compute the model."""

    needs_self_test = False

    def load(self, lattices, time, threads):
        batch = _Paced(lattices, time)
        batch.rate = self.rate(lattices.shape[-1])
        return batch


class Steady(_PacedBackend):
    def rate(self, size):
        return 1e8


class GoodWhenLarge(_PacedBackend):
    def rate(self, size):
        return 2e9 if size >= 128 else 5e6
