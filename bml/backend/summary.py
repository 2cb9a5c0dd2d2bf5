"""What a sweep needs of a batch's samples, which is far less than all of them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Ints
from bml.backend.counts import AnyCounts, thinned

NO_SAMPLE = -1


class Summary(NamedTuple):
    kept: AnyCounts
    """What would have been measured at only the steps that were to be kept."""
    sums: NDArray[np.uint64]
    """Over the lattices, for each sample, as bml/sweeps/statistics/sums.py defines them."""
    weighted: Ints
    """Over the samples, indexed [quantity, lattice]. Moves count once where a weight is not 0."""
    last_moved: Ints
    """For each lattice, the last sample that has moves, or `NO_SAMPLE`."""
    first_at_zero: Ints
    """For each lattice, the first sample at which both distances are 0, or `NO_SAMPLE`."""


@dataclass(frozen=True, eq=False)
class SummaryRequest:
    samples: Ints
    kept: Ints
    """Both are steps from now. They ascend, and end on the same step."""
    turns: Ints
    """The steps of each species that lead to each sample, indexed [species, sample]."""
    weights: Ints
    """Of each sample."""
    moments: int
    """How many are summed."""
    sums_on_host: Callable[[AnyCounts], NDArray[np.uint64]]

    @property
    def steps(self) -> Ints:
        """All those after which the batch has to be measured."""
        return np.union1d(self.samples, self.kept)

    def summarise(self, counts: AnyCounts) -> Summary:
        """From what was measured at `steps`. A device must give the same bits."""
        steps = self.steps
        sampled = thinned(counts, steps.searchsorted(self.samples))
        d_parallel, d_perp, moves = sampled[:3]
        weighted = d_parallel @ self.weights, d_perp @ self.weights, moves @ np.sign(self.weights)
        is_zero = d_parallel + d_perp == 0
        return Summary(
            thinned(counts, steps.searchsorted(self.kept)),
            self.sums_on_host(sampled),
            np.array(weighted),
            np.where(moves != 0, np.arange(len(self.samples)), NO_SAMPLE).max(axis=1),
            np.where(is_zero.any(axis=1), is_zero.argmax(axis=1), NO_SAMPLE),
        )
