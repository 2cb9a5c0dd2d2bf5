"""Keeps the lattices of a rule's runs at a few times, to see which repeat and since when."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells, Flags, Ints
from bml.backend.contract import Start
from bml.model.model import period_unit
from bml.runs.running import RunningBatch

_SHORTEST_GAP, _SHORTEST_GAP_ON_A_GPU = 2**10, 2**14
"""The fewest steps between snapshots. Fetching the lattices should cost little beside them."""
_GAPS_PER_RUN = 16
"""Later gaps are about the time so far divided by this."""
_RARER_FOR_JAMS = 4
"""How much longer the first gaps are if only jams can be found, which most runs never have."""


class Snapshot(NamedTuple):
    time: int
    members: Ints
    lattices: Cells

    def of(self, members: Ints) -> Cells:
        return self.lattices[self.members.searchsorted(members)]


class Snapshots:
    """The start of a batch and its last two snapshots.

    Snapshots lie whole multiples of `lap` steps before `end`, or if that is 0, of the rule's
    period. So a lattice that repeats after so many steps is the same then as at the end.
    """

    def __init__(self, running: RunningBatch, start: Start, end: int, lap: int) -> None:
        self._running, self._start, self._end = running, start, end
        self._stride = lap or period_unit(start.model)
        fewest_steps = _SHORTEST_GAP_ON_A_GPU if running.on_gpu else _SHORTEST_GAP
        self._shortest = max(start.model.cycle, fewest_steps) * (1 if lap else _RARER_FOR_JAMS)
        self._taken: deque[Snapshot] = deque(maxlen=2)
        self.due = self._following()
        """The time of the next snapshot, which is the end if there are no more."""

    def repeated(self, lattices: Cells) -> Flags:
        """Flag which of the batch's present `lattices` are as they were at the last snapshot."""
        if not self._taken:
            return np.zeros(len(lattices), bool)
        return is_same(lattices, self._taken[-1].of(self._running.members))

    def add(self, snapshot: Snapshot) -> None:
        self._taken.append(snapshot)
        self.due = self._following()

    def backwards(self) -> Iterator[Snapshot]:
        """Yield the snapshots from the latest to the start, which is drawn only if it is needed."""
        yield from reversed(self._taken)
        lattices = self._start.lattices()
        yield Snapshot(self._start.time, np.arange(len(lattices)), lattices)

    def _following(self) -> int:
        running = self._running
        cycles = (running.time - self._start.time) // running.model.cycle
        gap = max(self._shortest, running.model.cycle * (cycles // _GAPS_PER_RUN))
        strides_left = max(0, self._end - running.time - gap) // self._stride
        if not self._taken and strides_left * self._stride <= gap:
            return self._end  # A single snapshot would be compared with nothing.
        return self._end - strides_left * self._stride


def is_same(lattices: Cells, others: Cells) -> Flags:
    """Flag the places at which two stacks of lattices agree in every cell."""
    return np.asarray((lattices == others).all(axis=(1, 2)))
