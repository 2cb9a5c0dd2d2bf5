"""The yardstick K: one Nagel–Schreckenberg ring road as a list of cars, compiled with Numba."""

import numpy as np

from bml._util.arrays import Ints
from bml._util.jit import kernel


@kernel
def drive(
    places: Ints, length: int, steps: int, max_speed: int, dawdle: float, dice: np.random.Generator
) -> None:
    """Move the cars at the ascending `places`, which start at rest and count their laps too."""
    speeds, last = np.zeros(len(places), np.int64), len(places) - 1
    for _ in range(steps):
        first_car = places[0] + length
        for car in range(last + 1):
            gap = (places[car + 1] if car < last else first_car) - places[car] - 1
            speed = min(speeds[car] + 1, max_speed, gap)
            speeds[car] = max(0, speed - (dice.random() < dawdle))
            places[car] += speeds[car]
