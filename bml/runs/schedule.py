"""When a run is sampled."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Ints
from bml._util.checks import LOG, Every
from bml.backend.counts import AnyCounts

NEVER = -1
"""Stands for the time of something that did not happen."""

MAX_BLOCK_SAMPLES = 2**20
"""Of all its lattices together."""

_LOG_GRID = np.concatenate(
    [np.arange(0, 256, 2), *(np.arange(64, 128) << power for power in range(2, 56)), [2**62]]
)
"""Every second step up to 256, and from there 64 samples to each doubling of the time."""


@dataclass(frozen=True)
class Schedule:
    """A run of `steps` from `start_time`, sampled at its start and then as `every` says."""

    start_time: int
    steps: int
    every: Every | None

    @property
    def end_time(self) -> int:
        return self.start_time + self.steps

    @property
    def samples(self) -> int:
        return self.samples_until(self.end_time)

    def samples_until(self, time: int) -> int:
        """How many samples are taken up to `time`, and at it."""
        if self.every == LOG:
            return int(_LOG_GRID.searchsorted(time - self.start_time, side="right"))
        return (time - self.start_time) // self.every + 1 if self.every else 0

    def times(self, first: int, last: int) -> Ints:
        """The times of the samples from number `first` up to, but without, `last`."""
        return self.time_of(np.arange(first, last, dtype=np.int64))

    def time_of(self, samples: Ints) -> Ints:
        if self.every == LOG:
            return np.asarray(self.start_time + _LOG_GRID[samples])
        return self.start_time + (self.every or 0) * samples

    def next_sample(self, times: Ints) -> Ints:
        """The number of the first sample at or after each of `times`, were the run long enough."""
        if self.every == LOG:
            return _LOG_GRID.searchsorted(times - self.start_time)
        return -((self.start_time - times) // (self.every or 1))

    def next_sample_times(self, times: Ints) -> Ints:
        """The time of the first sample at or after each of `times`, or `NEVER`."""
        samples = self.next_sample(times)
        return np.where(samples < self.samples, self.time_of(samples), NEVER)

    @property
    def first_gap(self) -> int:
        """The steps to the second sample. Every gap is a multiple of it."""
        return 2 if self.every == LOG else self.every or 0

    def last_cycle(self, cycle: int) -> tuple[int, int]:
        """The times between which the final velocity is taken: a cycle, widened to whole gaps.

        With log sampling they are those of `every=2`, and so need not be samples.
        """
        if not (gap := self.first_gap):
            return self.end_time, self.end_time
        end = self.end_time - self.steps % gap
        return max(self.start_time, end + -cycle // gap * gap), end


def steps_needed(settled_at: Ints, steps: int) -> Ints:
    """The steps that count as work in runs from time 0: those until each settled, or all."""
    return np.where(settled_at == NEVER, steps, settled_at)


class SampleBlock(NamedTuple):
    """Samples `first`, `first + 1`, … of the lattices numbered `members`, one row for each."""

    members: Ints
    first: int
    counts: AnyCounts

    @property
    def last(self) -> int:
        """The number of the sample that follows the block."""
        return int(self.first + self.counts.moves.shape[1])
