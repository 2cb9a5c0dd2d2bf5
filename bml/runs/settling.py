"""Tells from a backend's three integers when a lattice became free-flowing or jammed."""

from typing import Any, Literal

import numpy as np

from bml._util.arrays import Cells, Flags, Ints
from bml.backend.counts import AnyCounts, OpenCounts
from bml.backend.summary import NO_SAMPLE, Summary
from bml.model import Model
from bml.model.lattice import EMPTY, H_CAR, V_CAR
from bml.model.noise import CERTAIN, threshold
from bml.runs.running import RunningBatch

Outcome = Literal["free-flow", "jammed", "unsettled"]
OUTCOMES: tuple[Outcome, ...] = ("free-flow", "jammed", "unsettled")
FREE_FLOW, JAMMED, UNSETTLED = range(3)


class SettlingDetector:
    """Follows the measurements of a batch; lattices are numbered as they were at the start.

    Free flow shows in a single measurement. A jam shows only afterwards: a state is jammed exactly
    when the two steps that follow it move no car. Under noise only an empty lattice flows for
    good, and a jam has to be seen on the lattices. With open edges nothing jams, and an empty
    lattice stays so only if no car enters.
    """

    def __init__(self, running: RunningBatch) -> None:
        self._running = running
        self._may_flow: Flags = (running.cars.sum(axis=0) == 0) | running.model.is_deterministic
        if running.model.is_open:
            self._may_flow[:] = not threshold(running.model.inflow or 0)
        self.outcomes = np.full(len(running.members), UNSETTLED)
        self.since = np.full(len(running.members), running.time)
        """The first measurement that was free-flow, or else after which no car has moved."""

    def observe(self, counts: AnyCounts, times: Ints) -> Flags:
        """Take in measurements made at `times`, and say which lattices have settled."""
        members = self._running.members
        stood_still = counts.moves[:, -1] == 0
        self.since[members[~stood_still]] = times[-1]
        if stood_still.any():
            moved = counts.moves[stood_still] != 0
            last_moved = np.where(moved, times, 0).max(axis=1)
            still = members[stood_still]
            self.since[still] = np.maximum(self.since[still], last_moved)
            self._find_jams(stood_still & (times[-1] - self.since[members] >= 2))

        flowing = (_left_to_relax(counts, np.s_[:, -1]) == 0) & self._may_flow[members]
        if flowing.any():
            self.since[members[flowing]] = times[_left_to_relax(counts, flowing).argmin(axis=1)]
            self.outcomes[members[flowing]] = FREE_FLOW
        return np.asarray(self.outcomes[members] != UNSETTLED)

    def observe_summary(self, summary: Summary, times: Ints) -> Flags:
        """`observe`, for samples at `times` that the backend has summarised."""
        members, moved = self._running.members, summary.last_moved != NO_SAMPLE
        self.since[members[moved]] = times[summary.last_moved[moved]]
        self._find_jams(times[-1] - self.since[members] >= 2)
        flowing = (summary.first_at_zero != NO_SAMPLE) & self._may_flow[members]
        self.since[members[flowing]] = times[summary.first_at_zero[flowing]]
        self.outcomes[members[flowing]] = FREE_FLOW
        return np.asarray(self.outcomes[members] != UNSETTLED)

    def look_past_the_end(self) -> None:
        """Find the jams that the run itself was too short to confirm."""
        self._find_jams(self._running.batch.record(2, 1).moves[:, 0] == 0)

    def _find_jams(self, stood_for_two_steps: Flags) -> None:
        if (running := self._running).model.is_open:
            return
        jams = running.members[stood_for_two_steps]
        if len(jams) and not running.model.is_deterministic:
            jams = jams[~_can_move(running.fetch(stood_for_two_steps), running.model)]
        self.outcomes[jams] = JAMMED


def _left_to_relax(counts: AnyCounts, where: Any) -> Ints:
    """Zero for good once a lattice flows freely: its distance, or if it is open, its cars."""
    if isinstance(counts, OpenCounts):
        return np.asarray(counts.cars[where])
    return np.asarray(counts.d_parallel[where] + counts.d_perp[where])


def _can_move(lattices: Cells, model: Model) -> Flags:
    turn, found = threshold(model.turn), np.zeros(len(lattices), bool)
    for axis, own, other in (2, H_CAR, V_CAR), (1, V_CAR, H_CAR):
        may_try = own * (turn < CERTAIN) + other * (turn > 0)
        found |= (lattices & may_try).any(axis=(1, 2), where=np.roll(lattices, -1, axis) == EMPTY)
    return found & (threshold(model.skip) < CERTAIN)
