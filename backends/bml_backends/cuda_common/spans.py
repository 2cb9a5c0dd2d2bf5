"""Splits a run of steps and samples into kernel launches that are each short enough."""

from collections.abc import Iterator
from typing import NamedTuple

from bml._util.arrays import Ints
from bml.model import Model
from bml_backends.cuda_common.gpu import WORD_BITS
from bml_backends.cuda_common.tiling import Tiling

# Under half a second at a fortieth of the counted speed; a display's watchdog allows two.
UPDATES_PER_MULTIPROCESSOR = 2**32
_COST_OF_NOISE = 16
_COST_OF_A_SPARSE_EVENT = 4000
"""The costs of a cell update with noise, and of a sparse event, in cell updates without noise."""


class Span(NamedTuple):
    """The work of one launch: its steps, and the samples in `range(first_sample, last_sample)`.

    The moves of any steps after those samples are added to the sample `last_sample`.
    """

    steps: int
    first_sample: int
    last_sample: int


def steps_per_launch(model: Model, tiling: Tiling, lattices: int, multiprocessors: int) -> int:
    """Return the most steps that one launch may take. It is even, as step pairs are fastest."""
    updates = lattices * tiling.tiles * tiling.team_size * tiling.patch_rows * WORD_BITS
    chances = [max(slot) for slot in zip(*model.program.chances, strict=True)]
    is_sparse = tiling.kernel.code.draws_sparsely
    noise = (
        _COST_OF_A_SPARSE_EVENT * x if is_sparse(k) else _COST_OF_NOISE
        for k, x in enumerate(chances)
    )
    cost = updates * int(tiling.kernel.cost + sum(noise))
    steps = min(UPDATES_PER_MULTIPROCESSOR * multiprocessors // cost, tiling.steps)
    return max(2, steps - steps % 2)


def spans(stops: Ints, most_steps: int, most_samples: int) -> Iterator[Span]:
    """Yield the launches needed to take a sample at each of `stops`, counted in steps from now."""
    done = first = 0
    while first < len(stops):
        end = done + most_steps
        last = int(stops.searchsorted(end, side="right"))
        if last == len(stops) or last - first > most_samples:
            last = min(last, first + most_samples)
            end = int(stops[last - 1])
        yield Span(end - done, first, last)
        done, first = end, last
