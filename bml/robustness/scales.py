"""How much to compute."""

import math
from dataclasses import dataclass
from functools import reduce

from bml._util.checks import LOG
from bml.model import Model
from bml.sweeps.parameters import Request, Settings

RELAXATION_CYCLES = 100
KINDS = "skip", "turn"
DENSITY_SWEEP_CHANCE = 0.01
PARTS = 3
"""A run or a chain has this many equal parts: one to settle in, and the two halves of a window."""
SAMPLES_PER_PART = 2048


@dataclass(frozen=True)
class StudyScale:
    instances: int
    stalls: int
    """In a chain. A run with weak noise lasts until about as many of its cars have had an event."""
    avalanche_sizes: tuple[int, ...]
    avalanche_densities: tuple[float, ...]
    noise_cycles: dict[int, int]
    """The sizes that get noise, and the least length of a run at each."""
    noise_densities: tuple[float, ...]
    """These, like the sizes, are among those of the avalanches."""
    chances: tuple[float, ...]
    density_sweep_size: int

    def avalanche_request(self) -> Request:
        settings = Settings(RELAXATION_CYCLES, 0, LOG, stalls=self.stalls)
        axes = {"density": self.avalanche_densities}
        return Request.grid(settings, self.instances, self.avalanche_sizes, axes)

    def density_request(self) -> Request:
        settings = Settings(RELAXATION_CYCLES, 0, LOG)
        densities = [k / 40 for k in range(1, 19)]
        without, *noisy = (
            Request.grid(
                settings, self.instances, self.density_sweep_size, {"density": densities} | noise
            )
            for noise in ({}, *({kind: DENSITY_SWEEP_CHANCE} for kind in KINDS))
        )
        return reduce(Request.updated, noisy, without)

    def gap(self, model: Model, density: float, chance: float) -> int:
        """The even number of steps between the samples of a noisy run."""
        events_per_step = chance * density * model.cells / 2
        steps = max(self.stalls / events_per_step, self.noise_cycles[model.size] * model.cycle)
        return 2 * math.ceil(steps / (2 * PARTS * SAMPLES_PER_PART))


SCALES = {
    "quick": StudyScale(
        instances=12,
        stalls=150,
        avalanche_sizes=(64, 128, 256),
        avalanche_densities=(0.1, 0.2),
        noise_cycles={64: 192, 128: 48},
        noise_densities=(0.1, 0.2),
        chances=(1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1),
        density_sweep_size=128,
    ),
    "full": StudyScale(
        instances=16,
        stalls=600,
        avalanche_sizes=(64, 128, 256, 512, 1024),
        avalanche_densities=(0.1, 0.15, 0.2, 0.25),
        noise_cycles={64: 2400, 128: 672, 256: 168},
        noise_densities=(0.1, 0.2),
        chances=(1e-6, 3e-6, 1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1),
        density_sweep_size=256,
    ),
}
