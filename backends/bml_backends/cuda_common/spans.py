"""Divides the steps and samples of a call among launches of the row kernels."""

from collections.abc import Iterator
from typing import NamedTuple

from bml._util.arrays import Ints
from bml.model import Model
from bml_backends.cuda_common.gpu import WORD_BITS
from bml_backends.cuda_common.tiling import Tiling

# Under half a second at a fortieth of the counted speed; a display's watchdog allows two.
UPDATES_PER_MULTIPROCESSOR = 2**32
_COST_OF_NOISE = 16


class Span(NamedTuple):
    """The steps of one launch. It takes the samples from the first up to, but without, the last.

    Any steps after those count towards the moves of the last.
    """

    steps: int
    first_sample: int
    last_sample: int


def steps_per_launch(model: Model, tiling: Tiling, lattices: int, multiprocessors: int) -> int:
    """An even number, so that a long run keeps to the kernels' fast pairs of steps."""
    updates = lattices * tiling.tiles * tiling.team_size * tiling.patch_rows * WORD_BITS
    cost = updates if model.is_deterministic else updates * _COST_OF_NOISE
    steps = min(UPDATES_PER_MULTIPROCESSOR * multiprocessors // cost, tiling.steps)
    return max(2, steps - steps % 2)


def spans(stops: Ints, most_steps: int, most_samples: int) -> Iterator[Span]:
    """Reach each of `stops`, which count the steps from now."""
    done = first = 0
    while first < len(stops):
        end = done + most_steps
        last = int(stops.searchsorted(end, side="right"))
        if last == len(stops) or last - first > most_samples:
            last = min(last, first + most_samples)
            end = int(stops[last - 1])
        yield Span(end - done, first, last)
        done, first = end, last
