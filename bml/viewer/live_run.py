"""Steps the run that the viewer shows, and makes snapshots of it. It is not thread-safe."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells
from bml.backend.counts import OpenCounts, velocity_of
from bml.figures.lattice import lattice_pixels
from bml.model import Model, observables
from bml.model.lattice import in_moving_frame
from bml.runs.preparation import PreparedRun
from bml.runs.stepping import Stepper

_MOST_PIXELS = 640

Starts = Callable[[int], PreparedRun]
"""A function that returns run number 0, 1, 2, … Each "New start" in the viewer takes the next."""


class Picture(NamedTuple):
    model: Model
    density: float
    instance: int
    time: int
    D: float
    velocity: float
    """The velocity since the picture before, or NaN if no step was taken."""
    pixels: Cells


class LiveRun:
    def __init__(self, starts: Starts) -> None:
        self._starts, self._started = starts, 0

    def start(self, co_moving: bool) -> Picture:
        prepared = self._starts(self._started)
        self._started += 1
        self._stepper, self._start = Stepper(prepared), prepared.start
        return self.advance(0, co_moving)

    def advance(self, steps: int, co_moving: bool) -> Picture:
        """Advance by `steps`, or by fewer if that would take too long, and return a picture."""
        stepper, before = self._stepper, self._stepper.time
        affordable = stepper.pacer.affordable
        counts = stepper.measure_after(min(steps, affordable - affordable % 2))
        model = stepper.model
        cars = counts.cars if isinstance(counts, OpenCounts) else stepper.cars
        density = float(cars.sum() / model.cells)
        D = observables.normalise_parallel(counts.d_parallel, model, density)
        D += observables.normalise_perp(counts.d_perp, model, density)
        velocity = velocity_of(model, counts, stepper.cars, before, stepper.time).item()
        velocity = velocity if steps else np.nan

        lattice = stepper.lattice()
        if co_moving and not model.is_open:
            lattice = in_moving_frame(lattice, self._start.time, stepper.time)
        pixels = lattice_pixels(lattice, _MOST_PIXELS)
        [instance] = self._start.instances.tolist()
        return Picture(model, density, instance, stepper.time, D.item(), velocity, pixels)
