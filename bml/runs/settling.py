"""Tells from a backend's three integers when a lattice became free-flowing or jammed."""

from typing import Literal

import numpy as np

from bml._util.arrays import Flags, Ints
from bml.backend.contract import Counts

Outcome = Literal["free-flow", "jammed", "unsettled"]
OUTCOMES: tuple[Outcome, ...] = ("free-flow", "jammed", "unsettled")
FREE_FLOW, JAMMED, UNSETTLED = range(3)


class SettlingDetector:
    """Follows the measurements of a batch; lattices are numbered as they were at the start.

    Free flow shows in a single measurement. A jam shows only afterwards: a state is jammed exactly
    when the two steps that follow it move no car.
    """

    def __init__(self, lattices: int, time: int) -> None:
        self.outcomes = np.full(lattices, UNSETTLED)
        self.since = np.full(lattices, time)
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
            self.outcomes[still[times[-1] - self.since[still] >= 2]] = JAMMED

        flowing = counts.d_parallel[:, -1] + counts.d_perp[:, -1] == 0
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
        self.outcomes[members[moves_in_two_steps == 0]] = JAMMED
