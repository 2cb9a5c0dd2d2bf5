"""A description of work, and how much of it is likely to be needed."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

_USUAL_DENSITY = 0.25
"""Assumed where a job names none."""
JAMMING_BEGINS, JAMMING_ENDS = 0.32, 0.39

# A rough fit to ensembles at L = 16 to 1024, used only to guess how long a job will take. Between
# the two densities above a run need never settle, and small lattices blur those bounds.
_CYCLES_TO_SETTLE = {0: 1, 0.05: 6, 0.15: 12, 0.25: 25, 0.32: 60, 0.39: 40, 0.45: 9, 0.6: 1}
_BLUR_TIMES_SIZE = 1.3


@dataclass(frozen=True)
class Job:
    """Work on `instances` lattices of side `size`, for at most `steps` steps each."""

    size: int
    instances: int
    steps: int
    every: int | None
    threads: int
    density: float | None = None

    @property
    def likely_density(self) -> float:
        return _USUAL_DENSITY if self.density is None else self.density

    @property
    def likely_updates(self) -> float:
        """Cell updates, allowing for the runs that settle before their end."""
        steps = likely_steps(self.size, self.likely_density, self.steps)
        return self.instances * self.size**2 * steps


@lru_cache(maxsize=256)
def likely_steps(size: int, density: float, steps: int) -> float:
    """The mean steps that a random start takes to settle, or to reach `steps`."""
    cycles = np.interp(density, list(_CYCLES_TO_SETTLE), list(_CYCLES_TO_SETTLE.values()))
    outside = max(JAMMING_BEGINS - density, density - JAMMING_ENDS, 0)
    never = math.exp(-outside * size / _BLUR_TIMES_SIZE)
    return never * steps + (1 - never) * min(steps, 2 * size * float(cycles))
