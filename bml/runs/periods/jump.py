"""The rest of a periodic run, from measuring one period."""

from collections.abc import Iterator

import numpy as np

from bml._util.arrays import Cells, Ints
from bml._util.checks import LOG
from bml._util.errors import InputValueError
from bml.backend.contract import Counts
from bml.runs.periods.replay import Replay, Replayer
from bml.runs.schedule import MAX_BLOCK_SAMPLES, SampleBlock, Schedule


class PeriodicTail:
    """The samples that are left, for lattices with one period. `also` are further times."""

    def __init__(
        self, replayer: Replayer, lattices: Cells, period: int, schedule: Schedule, also: Ints
    ) -> None:
        self._time, self._period, self._schedule = replayer.time, period, schedule
        self._first = schedule.samples_until(self._time)
        if np.count_nonzero(lattices, axis=(1, 2)).max() * (schedule.steps // 2 + 1.0) >= 2**63:
            raise InputValueError(
                "the moves of this run pass 2**63; take fewer steps, or no samples"
            )
        # With equal gaps, the phases repeat after at most as many samples as the period has steps.
        last = schedule.samples if schedule.every == LOG else self._first + period
        times = np.concatenate([schedule.times(self._first, min(last, schedule.samples)), also])
        self._phases = np.union1d((times - self._time) % period, [0, period])
        self._counts = Replay(replayer, lattices).record_at(self._phases)
        self._moves = self._counts.moves.cumsum(axis=1)

    def moves_until(self, times: Ints) -> Ints:
        """Counted from the jump, and indexed [lattice, time]."""
        periods, phases = np.divmod(times - self._time, self._period)
        within = self._moves[:, self._phases.searchsorted(phases)]
        return np.asarray(self._moves[:, -1:] * periods + within)

    def blocks(self, members: Ints) -> Iterator[SampleBlock]:
        schedule, before = self._schedule, self._time
        at_once = max(1, MAX_BLOCK_SAMPLES // len(members))
        for first in range(self._first, schedule.samples, at_once):
            times = schedule.times(first, min(first + at_once, schedule.samples))
            at = self._phases.searchsorted((times - self._time) % self._period)
            moves = np.diff(self.moves_until(np.concatenate([[before], times])))
            counts = Counts(self._counts.d_parallel[:, at], self._counts.d_perp[:, at], moves)
            yield SampleBlock(members, first, counts)
            before = int(times[-1])
