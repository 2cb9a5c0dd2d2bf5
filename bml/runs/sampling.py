"""Turns what is measured of a batch, at samples and between them, into its series."""

from collections.abc import Callable

import numpy as np

from bml._util.arrays import Floats, Ints
from bml.backend.counts import IS_SUMMED, Counts, zero_counts
from bml.model import Model, observables
from bml.model.lattice import free_moves
from bml.runs.schedule import SampleBlock, Schedule


class Sampler:
    """Lattices are numbered as they were at the start."""

    def __init__(self, model: Model, schedule: Schedule, lattices: int) -> None:
        self.on_block: Callable[[SampleBlock], object] = lambda block: None
        self.last_cycle = schedule.last_cycle(model.cycle)
        self.last_cycle_moves = np.zeros(lattices, np.int64)
        self.unsampled = zero_counts(lattices)
        """What has been summed since the last sample, and so belongs to the next one."""

    def observe(self, members: Ints, since: int, first: int | None, counts: Counts) -> None:
        """Take in the samples from number `first` on, or else one measurement between two."""
        self.count_last_cycle(members, since, counts)
        if first is None:
            self.unsampled[:, members] += np.hstack(counts).T * IS_SUMMED[:, np.newaxis]
        else:
            self.report(SampleBlock(members, first, counts))

    def count_last_cycle(self, members: Ints, since: int, counts: Counts) -> None:
        if self.last_cycle[0] <= since < self.last_cycle[1]:
            self.last_cycle_moves[members] += counts.moves.sum(axis=1)

    def report(self, block: SampleBlock) -> None:
        if self.unsampled.any():
            counts = np.array(block.counts)
            counts[..., 0] += self.unsampled[:, block.members]
            self.unsampled[:, block.members] = 0
            block = block._replace(counts=Counts(*counts))
        self.on_block(block)

    def last_cycle_velocity(self, cars: Ints) -> Floats:
        begin, end = self.last_cycle
        if begin == end:
            return np.full(cars.shape[1], np.nan)
        return observables.velocity(self.last_cycle_moves, free_moves(cars[0], cars[1], begin, end))
