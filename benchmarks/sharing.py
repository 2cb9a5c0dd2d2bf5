"""How well a sweep is shared out, among stand-ins that sleep for as long as a device would work."""

from threading import Event
from time import perf_counter

import numpy as np

from bml import Backend, Batch, Counts, Model, Recipe, Start
from bml._util.arrays import Cells, Ints
from bml.backend.auto import Choice
from bml.model.lattice import count_cars
from bml.sweeps.parameters import Point
from bml.sweeps.workers.local import UNNAMED, run_on

# Too short for a search for periods, to which a stand-in would seem periodic.
_POINT = Point(Model.square(32), Recipe(0.35), seed=0, steps=64, every=64)


class _SleepingBatch(Batch):
    def __init__(self, lattices: Cells, rate: float, dismissed: Event) -> None:
        self._lattices, self._rate, self._sleep = lattices, rate, dismissed.wait

    def record_at(self, steps: Ints) -> Counts:
        self._sleep(len(self._lattices) * steps[-1] / _POINT.steps / self._rate)
        return Counts(*np.ones((3, len(self._lattices), len(steps)), np.int64))

    def keep(self, indices: Ints) -> None:
        self._lattices = self._lattices[indices]

    def lattices(self) -> Cells:
        return self._lattices.copy()


class _Sleeping(Backend):
    """Does `rate` instances a second, on each core if it is no GPU."""

    def __init__(self, rate: float, batch: int, on_gpu: bool) -> None:
        self._rate, self._batch, self.on_gpu = rate, batch, on_gpu
        self.dismissed = Event()
        """Wakes a task that was overtaken, for which Python would wait before it ends."""

    def start_batch(self, start: Start, threads: int) -> tuple[Batch, Ints]:
        lattices = start.lattices()
        return _SleepingBatch(lattices, self._rate, self.dismissed), count_cars(lattices)

    def batch_size(self, size: int) -> int:
        return self._batch


def share_of_summed_rates(cards: list[float], core: float, seconds: float = 10) -> float:
    """The rate of a sweep on cards and four cores, over the sum of their instances a second."""
    backends = [*(_Sleeping(rate, 512, True) for rate in cards), _Sleeping(core, 32, False)]
    instances = round(seconds * (sum(cards) + 4 * core))
    _seconds_for([_Sleeping(1000, 1, False)], 1, 1)  # Loads the compiled sums.
    return seconds / _seconds_for(backends, 4 + len(cards), instances)


def _seconds_for(backends: list[_Sleeping], cores: int, instances: int) -> float:
    choices = [Choice(UNNAMED, backend, "") for backend in backends]
    began = perf_counter()
    for _ in run_on(choices, cores, {_POINT: [range(instances)]}, lambda *_: None):
        pass
    seconds = perf_counter() - began
    for backend in backends:
        backend.dismissed.set()
    return seconds
