"""When a run is sampled."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Ints
from bml.backend.contract import Counts

NEVER = -1
"""Stands for the time of something that did not happen."""


@dataclass(frozen=True)
class Schedule:
    """A run of `steps` from `start_time`, sampled at its start and then `every` so many steps."""

    start_time: int
    steps: int
    every: int | None

    @property
    def end_time(self) -> int:
        return self.start_time + self.steps

    @property
    def samples(self) -> int:
        return self.samples_until(self.end_time)

    def samples_until(self, time: int) -> int:
        """How many samples are taken up to `time`, and at it."""
        return (time - self.start_time) // self.every + 1 if self.every else 0

    def times(self, first: int, last: int) -> Ints:
        """The times of the samples from number `first` up to, but without, `last`."""
        return self.time_of(np.arange(first, last, dtype=np.int64))

    def time_of(self, samples: Ints) -> Ints:
        return self.start_time + (self.every or 0) * samples

    def next_sample_times(self, times: Ints) -> Ints:
        """The time of the first sample at or after each of `times`, or `NEVER`."""
        if self.every is None:
            return np.full(len(times), NEVER)
        samples = -((self.start_time - times) // self.every)
        return np.where(samples < self.samples, self.time_of(samples), NEVER)

    def last_cycle(self, cycle: int) -> tuple[int, int]:
        """The times between which the final velocity is taken: a cycle, widened to samples."""
        if self.every is None:
            return self.end_time, self.end_time
        end = self.end_time - self.steps % self.every
        return max(self.start_time, end + -cycle // self.every * self.every), end


def steps_needed(settled_at: Ints, steps: int) -> Ints:
    """The steps that count as work in runs from time 0: those until each settled, or all."""
    return np.where(settled_at == NEVER, steps, settled_at)


class SampleBlock(NamedTuple):
    """Samples `first`, `first + 1`, … of the lattices numbered `members`, one row for each."""

    members: Ints
    first: int
    counts: Counts

    @property
    def last(self) -> int:
        """The number of the sample that follows the block."""
        return int(self.first + self.counts.moves.shape[1])
