"""A description of work, and how much of it is likely to be needed."""

from dataclasses import dataclass

import numpy as np

JAMMING_BEGINS = 0.3

# Mean cycles to settle at L = 1024. Around the jamming transition there is no useful bound.
_CYCLES_TO_FLOW = {0.0: 1.0, 0.05: 6.0, 0.15: 13.0, 0.25: 27.0, JAMMING_BEGINS: 50.0}
_CYCLES_TO_JAM = {0.4: 5.0, 0.5: 1.0, 1.0: 0.5}
_CYCLES_AT_UNKNOWN_DENSITY = 30.0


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
    def likely_steps(self) -> float:
        """The mean steps that an instance takes before it settles or ends."""
        return min(self.steps, 2 * self.size * _cycles_to_settle(self.density))

    @property
    def likely_updates(self) -> float:
        return self.instances * self.size**2 * self.likely_steps


def _cycles_to_settle(density: float | None) -> float:
    if density is None:
        return _CYCLES_AT_UNKNOWN_DENSITY
    for cycles in _CYCLES_TO_FLOW, _CYCLES_TO_JAM:
        if min(cycles) <= density <= max(cycles):
            return float(np.interp(density, list(cycles), list(cycles.values())))
    return np.inf
