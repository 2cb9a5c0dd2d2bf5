"""Plug-ins that pose as GPUs, and compute with the spec."""

import threading
from collections import Counter

from bml import BackendError, BackendUnavailableError
from bml.backend.numpy_backend import NumpyBackend

loaded = Counter()
"""The lattices that each device was given."""
release = threading.Event()


class Cards(NumpyBackend):
    on_gpu = True

    def __init__(self, device=None):
        self.device = f"{type(self).__name__} {device or 0}"

    def sweep_devices(self):
        return ["0", "1"]

    def batch_size(self, size):
        return 5

    def load(self, lattices, time, threads):
        loaded[self.device] += len(lattices)
        return super().load(lattices, time, threads)


class Failing(Cards):
    def load(self, lattices, time, threads):
        if loaded[self.device]:
            raise BackendError("it fell off the bus")
        return super().load(lattices, time, threads)


class Stuck(Cards):
    def load(self, lattices, time, threads):
        release.wait()
        return super().load(lattices, time, threads)


class FirstIsBroken(Cards):
    needs_self_test = True

    def load(self, lattices, time, threads):
        if self.device.endswith("0"):
            raise BackendUnavailableError("it is broken")
        return super().load(lattices, time, threads)
