"""A description of work, and how much of it is likely to be needed."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Ints
from bml._util.checks import Every
from bml.backend.contract import Backend, Start
from bml.model import Model
from bml.model.model import ModelKind, is_noisy, kind_of
from bml.model.random_start import Recipe

# A rough fit to ensembles at L = 16 to 1024, used only to guess how long a job will take. Between
# these two densities a run need never settle, and small lattices blur those bounds.
_JAMMING_BEGINS, _JAMMING_ENDS = 0.32, 0.39
_CYCLES_TO_SETTLE = {0: 1, 0.05: 6, 0.15: 12, 0.25: 25, 0.32: 60, 0.39: 40, 0.45: 9, 0.6: 1}
_BLUR_TIMES_SIZE = 1.3

_CELLS_THAT_FILL_A_DEVICE = 2**22
_RARE_SAMPLING = 32
_OPENING_CYCLES = 3


class JobCategory(NamedTuple):
    """Jobs on which each backend keeps about the same speed."""

    size: int
    threads: int
    instances: int
    """0 for a single one, 1 for a few, and 2 for enough to fill a device."""
    sampled: bool
    """Whether measuring is a good part of the work."""
    relaxing: bool
    """Whether most of the run is near free flow, where a backend may skip work."""
    kind: ModelKind = "square"

    def distance(self, other: "JobCategory") -> float:
        """How poor a guide the timings of one are to the other; a doubled size counts 1."""
        is_large = Model.square(self.size).cells >= _CELLS_THAT_FILL_A_DEVICE
        return (
            abs(math.log2(self.size / (other.size or 1)))
            + abs(math.log2(self.threads / (other.threads or 1)))
            + abs(self.instances - other.instances) * (0.25 if is_large else 1)
            + (self.sampled != other.sampled) / 2
            + (self.relaxing != other.relaxing)
            + (0 if self.kind == other.kind else math.inf)
        )


@dataclass(frozen=True)
class Job:
    """Work on `instances` lattices, for at most `steps` steps each."""

    model: Model
    instances: int
    steps: int
    every: Every | None
    threads: int
    density: float

    @property
    def likely_updates(self) -> float:
        """Cell updates, allowing for the runs that settle before their end."""
        cycles = np.interp(self.density, list(_CYCLES_TO_SETTLE), list(_CYCLES_TO_SETTLE.values()))
        outside = max(_JAMMING_BEGINS - self.density, self.density - _JAMMING_ENDS, 0)
        never = math.exp(-outside * self.model.size / _BLUR_TIMES_SIZE)
        if not self.model.is_deterministic or self.model.diagonals < min(self.model.shape):
            never = 1.0
        steps = never * self.steps + (1 - never) * min(self.steps, self.model.cycle * float(cycles))
        return self.instances * self.model.cells * steps

    @property
    def guessed_rate(self) -> float:
        """Cell updates a second on one core of the default backend, erring on the fast side."""
        category = self.category
        if is_noisy(self.model):
            return 5e9
        skipping = max(1, category.size / 1024) if category.relaxing else 1
        return min(3e11, 1e9 * category.size) * skipping

    @property
    def category(self) -> JobCategory:
        fills_a_device = self.instances * self.model.cells >= _CELLS_THAT_FILL_A_DEVICE
        kind = "noisy" if is_noisy(self.model) else kind_of(self.model)  # Noise sets the speed.
        relaxes = self.density < _JAMMING_BEGINS and self.steps > _OPENING_CYCLES * self.model.cycle
        return JobCategory(
            math.isqrt(self.model.cells),
            self.threads,
            0 if self.instances == 1 else 1 + fills_a_device,
            isinstance(self.every, int) and self.every < _RARE_SAMPLING,
            relaxes and kind == "square",
            kind,
        )

    def start(self) -> Start:
        """The random start that stands in for its first lattice when it is timed."""
        return Start(self.model, 0, Recipe(self.density), np.arange(1))


Runner = Callable[[Backend, Job], Ints]
"""Does a job, and returns the steps that each instance took to settle or to reach the end."""
