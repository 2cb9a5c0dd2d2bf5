"""Detects from a backend's counts when a lattice has reached free flow or a jam."""

from typing import Any, Literal

import numpy as np

from bml._util.arrays import Cells, Flags, Ints
from bml.backend.counts import AnyCounts, OpenCounts
from bml.backend.summary import NO_SAMPLE, Summary
from bml.model import Model
from bml.model.lattice import EMPTY, H_CAR, V_CAR
from bml.model.model import has_free_flow
from bml.model.noise import threshold
from bml.model.rounding import chance_used
from bml.runs.running import RunningBatch

Outcome = Literal["free-flow", "jammed", "unsettled"]
OUTCOMES: tuple[Outcome, ...] = ("free-flow", "jammed", "unsettled")
FREE_FLOW, JAMMED, UNSETTLED = range(3)


class SettlingDetector:
    """Detects free flow and jams in a batch. Its arrays are indexed as the batch was at the start.

    Free flow shows in a single measurement. A jam shows only afterwards: a state is jammed exactly
    when the two steps that follow it move no car. Under noise only an empty lattice flows for ever,
    and a jam is confirmed by inspecting the cells. With open edges nothing jams, and an empty
    lattice stays empty only if no car enters. Under a rule, measurements prove nothing, and the
    `Judge` fills in the arrays.
    """

    def __init__(self, running: RunningBatch) -> None:
        self._running = running
        self._may_flow: Flags = (running.cars.sum(axis=0) == 0) | has_free_flow(running.model)
        if running.model.is_open:
            self._may_flow[:] = not threshold(running.model.inflow or 0)
        self.outcomes = np.full(len(running.members), UNSETTLED)
        self.rule_velocities = np.full(len(running.members), np.nan)
        """The velocity over a period of each run that has settled under a rule."""
        self.since = np.full(len(running.members), running.time)
        """The time of each lattice's first free-flow measurement, or else of its last move."""

    def observe(self, counts: AnyCounts, times: Ints) -> Flags:
        """Process the measurements made at `times`, and return a mask of the settled lattices."""
        members = self._running.members
        if self._running.model.rule:
            return np.zeros(len(members), bool)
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
        """Process a summary of the samples at `times`, and return a mask of settled lattices."""
        members, moved = self._running.members, summary.last_moved != NO_SAMPLE
        self.since[members[moved]] = times[summary.last_moved[moved]]
        self._find_jams(times[-1] - self.since[members] >= 2)
        flowing = (summary.first_at_zero != NO_SAMPLE) & self._may_flow[members]
        self.since[members[flowing]] = times[summary.first_at_zero[flowing]]
        self.outcomes[members[flowing]] = FREE_FLOW
        return np.asarray(self.outcomes[members] != UNSETTLED)

    def look_past_the_end(self) -> None:
        """Step the batch beyond the end time, to confirm jams that formed in the last steps."""
        self._find_jams(self._running.batch.record_at(np.array([2])).moves[:, 0] == 0)

    def _find_jams(self, stood_for_two_steps: Flags) -> None:
        if (running := self._running).model.is_open:
            return
        jams = running.members[stood_for_two_steps]
        if len(jams) and not running.model.is_deterministic:
            jams = jams[~_can_move(running.fetch(stood_for_two_steps), running.model)]
        self.outcomes[jams] = JAMMED


def _left_to_relax(counts: AnyCounts, where: Any) -> Ints:
    """Return a count that is 0 in free flow: d∥ + d⊥, or with open edges the number of cars."""
    if isinstance(counts, OpenCounts):
        return np.asarray(counts.cars[where])
    return np.asarray(counts.d_parallel[where] + counts.d_perp[where])


def _can_move(lattices: Cells, model: Model) -> Flags:
    turn, found = chance_used(model, "turn", model.turn), np.zeros(len(lattices), bool)
    for axis, own, other in (2, H_CAR, V_CAR), (1, V_CAR, H_CAR):
        may_try = own * (turn < 1) + other * (turn > 0)
        found |= (lattices & may_try).any(axis=(1, 2), where=np.roll(lattices, -1, axis) == EMPTY)
    return found & (chance_used(model, "skip", model.skip) < 1)
