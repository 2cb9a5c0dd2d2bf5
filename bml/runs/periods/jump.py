"""The rest of a periodic run, from measuring one period."""

from collections.abc import Iterator

import numpy as np

from bml._util.arrays import Cells, Ints
from bml._util.checks import LOG
from bml._util.errors import InputValueError
from bml.backend.counts import IS_SUMMED, Counts
from bml.runs.periods.replay import Replay, Replayer
from bml.runs.schedule import MAX_BLOCK_SAMPLES, SampleBlock, Schedule


class PeriodicTail:
    """The samples that are left, for lattices with one period. `also` are further times."""

    def __init__(
        self, replayer: Replayer, lattices: Cells, period: int, schedule: Schedule, also: Ints
    ) -> None:
        self._time, self._period, self._schedule = replayer.original.time, period, schedule
        self._first = schedule.samples_until(self._time)
        if np.count_nonzero(lattices, axis=(1, 2)).max() * (schedule.steps // 2 + 1.0) >= 2**63:
            raise InputValueError(
                "the moves of this run pass 2**63; take fewer steps, or no samples"
            )
        # With equal gaps, the phases repeat after at most as many samples as the period has steps.
        last = schedule.samples if schedule.every == LOG else self._first + period
        times = np.concatenate([schedule.times(self._first, min(last, schedule.samples)), also])
        self._phases = np.union1d((times - self._time) % period, [0, period])
        self._table = np.array(Replay(replayer, lattices).record_at(self._phases))
        self._table[IS_SUMMED] = self._table[IS_SUMMED].cumsum(axis=2)

    def counts_between(self, times: Ints) -> Counts:
        """What would be measured at each of `times` after the first."""
        periods, phases = np.divmod(times - self._time, self._period)
        found = self._table[..., self._phases.searchsorted(phases)]
        summed = found[IS_SUMMED] + self._table[IS_SUMMED, :, -1:] * periods
        found[IS_SUMMED, :, 1:] = np.diff(summed)
        return Counts(*found[..., 1:])

    def blocks(self, members: Ints) -> Iterator[SampleBlock]:
        schedule, at_once = self._schedule, max(1, MAX_BLOCK_SAMPLES // len(members))
        for first in range(self._first, schedule.samples, at_once):
            times = schedule.times(first - 1, min(first + at_once, schedule.samples))
            yield SampleBlock(members, first, self.counts_between(times.clip(self._time)))
