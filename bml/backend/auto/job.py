"""Describes a simulation job, and estimates how much computing it will need."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Ints
from bml._util.checks import SPARSE, Every
from bml.backend.checking.case import Observation
from bml.backend.contract import Backend, Start
from bml.model import Model
from bml.model.model import has_free_flow, is_noisy, kind_of
from bml.model.random_start import Recipe

# A rough fit to ensembles at L = 16 to 1024, used only to guess how long a job will take. Between
# these two densities a run need never settle, and small lattices blur those bounds.
_JAMMING_BEGINS, _JAMMING_ENDS = 0.32, 0.39
_ALL_FLOW = 0.25
_CYCLES_TO_SETTLE = {0: 1, 0.05: 6, 0.15: 12, 0.25: 25, 0.32: 60, 0.39: 40, 0.45: 9, 0.6: 1}
_BLUR_TIMES_SIZE = 1.3

_CELLS_THAT_FILL_A_DEVICE = 2**22
_RARE_SAMPLING = 32
_OPENING_CYCLES = 3


class JobCategory(NamedTuple):
    """A class of jobs on which each backend keeps about the same speed."""

    size: int
    threads: int
    instances: int
    """The ensemble's size class: 0 for one run, 1 for a few, and 2 for enough to fill a GPU."""
    sampled: bool
    """Whether samples are so frequent that measuring takes a good part of the time."""
    relaxing: bool
    """Whether most of the run is near free flow, where a backend may skip work."""
    kind: str = "square"
    """The kind of model, or the rule with its fields."""

    def distance(self, other: "JobCategory") -> float:
        """Return how much two categories differ. A factor of 2 in size or in threads adds 1."""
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
    """A description of work: simulating `instances` lattices for at most `steps` steps each."""

    model: Model
    instances: int
    steps: int
    every: Every | None
    threads: int
    density: float
    stalls: int = 0
    """The number of avalanches to set off in each run that ends in free flow."""

    @property
    def likely_updates(self) -> float:
        """The expected number of cell updates, allowing for runs that settle before their end."""
        cycles = np.interp(self.density, list(_CYCLES_TO_SETTLE), list(_CYCLES_TO_SETTLE.values()))
        outside = max(_JAMMING_BEGINS - self.density, self.density - _JAMMING_ENDS, 0)
        never = math.exp(-outside * self.model.size / _BLUR_TIMES_SIZE)
        if not has_free_flow(self.model) or self.model.diagonals < min(self.model.shape):
            never = 1.0
        steps = never * self.steps + (1 - never) * min(self.steps, self.model.cycle * float(cycles))
        return self.instances * self.model.cells * steps

    @property
    def likely_stalls(self) -> float:
        flowing = np.interp(self.density, [_ALL_FLOW, _JAMMING_ENDS], [1, 0])
        is_possible = self.density > 0 and self.model.diagonals > 1
        return float(self.instances * self.stalls * flowing * is_possible)

    @property
    def guessed_stall_seconds(self) -> float:
        """A rough estimate of the seconds that one avalanche takes, at any density."""
        return 2e-4 + 1.5e-9 * self.model.cells

    @property
    def work(self) -> float:
        """The expected cost in cell updates, with avalanches converted at `guessed_rate`."""
        seconds = self.likely_stalls * self.guessed_stall_seconds
        return self.likely_updates + seconds * self.guessed_rate

    @property
    def guessed_rate(self) -> float:
        """An optimistic guess of the default backend's cell updates per second on one core."""
        category = self.category
        if is_noisy(self.model):
            return 1e11 if self.model.noise == SPARSE else 5e9
        skipping = max(1, category.size / 1024) if category.relaxing else 1
        return min(3e11, 1e9 * category.size) * skipping

    @property
    def category(self) -> JobCategory:
        fills_a_device = self.instances * self.model.cells >= _CELLS_THAT_FILL_A_DEVICE
        kind: str = kind_of(self.model)
        if self.model.rule:
            kind = repr(self.model.rule)
        elif is_noisy(self.model):  # Noise sets the speed.
            kind = "sparse" if self.model.noise == SPARSE else "noisy"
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
        """Return the random start that stands in for the job's first lattice when it is timed."""
        return Start(self.model, 0, Recipe(self.density), np.arange(1))


class Work(NamedTuple):
    """What came of running a job."""

    steps: Ints
    """The steps that each instance needed, which end where it settled."""
    observations: list[Observation]
    """The results of the first lattice, by which the run is checked."""
    seconds: float = 0.0
    """The time of the steps alone, or 0 if it cannot be told from that of loading and fetching."""


Runner = Callable[[Backend, Job], Work]
