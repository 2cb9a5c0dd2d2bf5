"""Tells from a backend's three integers when a lattice became free-flowing or jammed."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from bml._util.arrays import Cells, Flags, Ints
from bml.backend.contract import Counts
from bml.model import Model
from bml.model.lattice import EMPTY, H_CAR, V_CAR
from bml.model.noise import CERTAIN, threshold

Outcome = Literal["free-flow", "jammed", "unsettled"]
OUTCOMES: tuple[Outcome, ...] = ("free-flow", "jammed", "unsettled")
FREE_FLOW, JAMMED, UNSETTLED = range(3)


class SettlingDetector:
    """Follows the measurements of a batch; lattices are numbered as they were at the start.

    Free flow shows in a single measurement. A jam shows only afterwards: a state is jammed exactly
    when the two steps that follow it move no car. Under noise only an empty lattice flows for
    good, and a jam has to be seen on the lattices, which `fetch` returns by place in the batch.
    """

    def __init__(self, model: Model, cars: Ints, time: int, fetch: Callable[[Ints], Cells]) -> None:
        self._model, self._fetch = model, fetch
        self._may_flow: Flags = (cars.sum(axis=0) == 0) | model.is_deterministic
        self.outcomes = np.full(cars.shape[1], UNSETTLED)
        self.since = np.full(cars.shape[1], time)
        """The first measurement that was free-flow, or else after which no car has moved."""

    def observe(self, members: Ints, counts: Counts, times: Ints) -> Flags:
        """Take in measurements made at `times`, and say which of `members` have settled."""
        stood_still = counts.moves[:, -1] == 0
        self.since[members[~stood_still]] = times[-1]
        if stood_still.any():
            moved = counts.moves[stood_still] != 0
            last_moved = np.where(moved, times, 0).max(axis=1)
            still = members[stood_still]
            self.since[still] = np.maximum(self.since[still], last_moved)
            self._find_jams(members, stood_still & (times[-1] - self.since[members] >= 2))

        flowing = (counts.d_parallel[:, -1] + counts.d_perp[:, -1] == 0) & self._may_flow[members]
        if flowing.any():
            distance = counts.d_parallel[flowing] + counts.d_perp[flowing]
            self.since[members[flowing]] = times[(distance == 0).argmax(axis=1)]
            self.outcomes[members[flowing]] = FREE_FLOW
        return np.asarray(self.outcomes[members] != UNSETTLED)

    def skip_to(self, members: Ints, time: int) -> None:
        """Note that `members` advanced to `time` unobserved."""
        self.since[members] = time

    def look_past_the_end(self, members: Ints, moves_in_two_steps: Ints) -> None:
        """Find the jams among `members` that the run itself was too short to confirm."""
        self._find_jams(members, moves_in_two_steps == 0)

    def _find_jams(self, members: Ints, stood_for_two_steps: Flags) -> None:
        jams = members[stood_for_two_steps]
        if len(jams) and not self._model.is_deterministic:
            jams = jams[~_can_move(self._fetch(np.flatnonzero(stood_for_two_steps)), self._model)]
        self.outcomes[jams] = JAMMED


def _can_move(lattices: Cells, model: Model) -> Flags:
    turn, found = threshold(model.turn), np.zeros(len(lattices), bool)
    for axis, own, other in (2, H_CAR, V_CAR), (1, V_CAR, H_CAR):
        may_try = own * (turn < CERTAIN) + other * (turn > 0)
        found |= (lattices & may_try).any(axis=(1, 2), where=np.roll(lattices, -1, axis) == EMPTY)
    return found & (threshold(model.skip) < CERTAIN)
