"""Groups or splits the intervals between samples, so that each part fits in one launch."""

from collections.abc import Iterator
from typing import NamedTuple

from bml_backends.cuda_common.tiling import STEPS_IN_HALO, Tiling

# A third of a second on a card that makes only 1e11 a second; a display's watchdog allows two.
MAX_UPDATES = 2**35
# A tile of 2**18 cells counts its moves in 32 bits, and one block may have to do all the work.
MAX_STEPS = 2**12
MOST_DIAGONAL_COUNTS = 2**23


class Intervals(NamedTuple):
    """`samples` intervals of `every` steps, whose moves count towards samples `first` and on."""

    every: int
    samples: int
    first: int
    reaches_sample: bool
    """False where the launch is an early part of a long interval, and so measures only moves."""


def steps_per_launch(tiling: Tiling, lattices: int) -> int:
    """An even number, so that a long run keeps to the kernels' fast pairs of steps."""
    affordable = MAX_UPDATES // (lattices * tiling.diagonals * tiling.size)
    steps = min(affordable, MAX_STEPS if tiling.tiles == 1 else STEPS_IN_HALO)
    return max(2, steps - steps % 2)


def split_intervals(
    every: int, samples: int, most_steps: int, most_samples: int = 1
) -> Iterator[Intervals]:
    if every <= most_steps:
        at_once = min(most_samples, most_steps // every) if every else 1
        for first in range(0, samples, at_once):
            yield Intervals(every, min(at_once, samples - first), first, reaches_sample=True)
        return
    for sample in range(samples):
        for left in range(every, 0, -most_steps):
            yield Intervals(min(left, most_steps), 1, sample, reaches_sample=left <= most_steps)
