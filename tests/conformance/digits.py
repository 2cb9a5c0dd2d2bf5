"""The spec, with a fault in how it compares a cell's random number with a chance."""

import numpy as np

from bml.backend.numpy_backend import NoisyNumpyBatch, NumpyBackend
from bml.model import noise, spec
from bml.model.program import SKIPPING, TURNING


def cuts_after(digits):
    """The ways to stop early. Each says from a number and a threshold whether there is an event."""
    rest = 2 ** (32 - digits) - 1
    return {
        "undecided cells have no event": lambda u, below: u & ~rest < below & ~rest,
        "undecided cells have one": lambda u, below: u & ~rest <= below & ~rest,
        "the later digits are 0": lambda u, below: u & ~rest < below,
        "the later digits are 1": lambda u, below: u | rest < below,
    }


def stuck(digit):
    bit = 2 ** (31 - digit)
    return {
        "at 0": lambda u, below: u & ~bit < below,
        "at 1": lambda u, below: u | bit < below,
    }


class FaultyNoise(NumpyBackend):
    def __init__(self, parameter, has_event):
        self._parameter, self._has_event = parameter, has_event

    def start_batch(self, start, threads):
        batch, cars = super().start_batch(start, threads)
        if isinstance(batch, NoisyNumpyBatch):
            batch._step = lambda: spec.noisy_step(
                batch.H,
                batch.V,
                batch.t,
                self._events(batch, "turn", TURNING),
                self._events(batch, "skip", SKIPPING),
            )
        return batch, cars

    def _events(self, batch, parameter, purpose):
        u = noise.numbers(batch._model.shape, batch._keys, batch.t, purpose).astype(np.int64)
        below = noise.threshold(getattr(batch._model, parameter))
        has_event = self._has_event if parameter == self._parameter else np.less
        return has_event(u, below).astype(np.uint8)
