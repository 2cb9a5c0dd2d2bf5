"""Decides which of a rule's runs are in free flow or jammed, and since when.

Both are periodic, and their periods are easy to guess. So besides the runs that the search for
periods finds, each run is tried at its end. Snapshots only let that happen sooner.
"""

import math

import numpy as np

from bml._util.arrays import Flags, Floats, Ints
from bml.backend.contract import Start
from bml.backend.counts import AnyCounts, velocity_of
from bml.model.model import period_unit
from bml.runs.periods.proofs import is_certain, is_standing_still
from bml.runs.periods.replay import Replay, Replayer
from bml.runs.periods.snapshots import Snapshot, Snapshots, is_same
from bml.runs.periods.transient import first_periodic_samples
from bml.runs.running import RunningBatch
from bml.runs.schedule import NEVER, Schedule
from bml.runs.settling import FREE_FLOW, JAMMED, SettlingDetector

_ROUNDING = 1e-14
"""The relative error by which a velocity may differ from `free_velocity`."""


class Judge:
    """Proves that runs under a rule have settled, and enters that in the `SettlingDetector`."""

    def __init__(
        self, running: RunningBatch, start: Start, schedule: Schedule, detector: SettlingDetector
    ) -> None:
        assert start.model.rule
        self._running, self._schedule, self._detector = running, schedule, detector
        self._free_velocity, self._unit = start.model.rule.free_velocity, period_unit(start.model)
        self._lap = 0
        """The steps after which cars in free flow are back, or 0 if the run is shorter."""
        if self._free_velocity:
            lap = self._unit * _units_in_a_lap(start, start.model.rule.pace * self._free_velocity)
            self._lap = lap if lap <= schedule.steps else 0
        self.snapshots = Snapshots(running, start, schedule.end_time, self._lap)
        self._is_tried = np.zeros(len(running.members), bool)

    def take_snapshot(self, replayer: Replayer) -> tuple[Snapshot, Ints]:
        """Try the lattices that repeat the last snapshot. Return them, and their periods."""
        time, members = self._running.time, self._running.members
        lattices = self._running.batch.lattices()
        is_new = self.snapshots.repeated(lattices) & ~self._is_tried[members]
        self._is_tried[members[is_new]] = True
        repeated = Snapshot(time, members[is_new], lattices[is_new])
        periods = self.tried(replayer, repeated)
        self.snapshots.add(Snapshot(time, members, lattices))
        return repeated, periods

    def tried(self, replayer: Replayer, now: Snapshot) -> Ints:
        """Run lattices on to see if they have settled. Return a period of each, or `NEVER`."""
        periods, places = np.full(len(now.members), NEVER), np.arange(len(now.members))
        if not len(places):
            return periods
        replay, moves = Replay(replayer, now.lattices), np.zeros((len(places), 1), np.int64)
        for steps in sorted({self._unit, self._lap} - {0}):
            counts = replay.record_at(np.array([steps]))
            moves = moves + counts.moves
            velocities = self._velocities(now.members[places], counts._replace(moves=moves), steps)
            is_back = is_same(replay.batch.lattices(), now.lattices[places])
            if len(back := places[is_back]):
                repeating = Snapshot(now.time, now.members[back], now.lattices[back])
                periods[back[self.settle(replayer, repeating, steps, velocities[is_back])]] = steps
            may_flow = ~is_back & self._is_free(now.members[places], velocities)
            if not may_flow.any():
                break
            places, moves = places[may_flow], moves[may_flow]
            replay.batch.keep(np.flatnonzero(may_flow))
        return periods

    def settle(self, replayer: Replayer, now: Snapshot, period: int, velocities: Floats) -> Flags:
        """Flag and record the free flow and the jams among lattices that have this `period`."""
        is_free = self._is_free(now.members, velocities)
        if is_free.any():
            is_free[is_free] = is_certain(replayer, now.lattices[is_free], period)
        is_settled = is_free.copy()
        if not is_free.all():
            is_settled[~is_free] = is_standing_still(replayer, now.lattices[~is_free], period)
        members, detector = now.members[is_settled], self._detector
        detector.outcomes[members] = np.where(is_free[is_settled], FREE_FLOW, JAMMED)
        detector.rule_velocities[members] = velocities[is_settled]
        if len(members) and self._schedule.samples:
            settled = Snapshot(now.time, members, now.lattices[is_settled])
            firsts = first_periodic_samples(
                replayer, settled, period, self.snapshots, self._schedule
            )
            detector.since[members] = self._schedule.time_of(firsts)
        return is_settled

    def _velocities(self, members: Ints, counts: AnyCounts, steps: int) -> Floats:
        cars = self._running.cars[:, members, np.newaxis]
        return velocity_of(self._running.model, counts, cars, 0, steps)[:, 0]

    def _is_free(self, members: Ints, velocities: Floats) -> Flags:
        if self._free_velocity is None:
            return np.zeros(len(members), bool)
        is_empty = ~self._running.cars[:, members].any(axis=0)
        return is_empty | np.isclose(velocities, self._free_velocity, _ROUNDING, atol=0)


def _units_in_a_lap(start: Start, cells_per_step: float) -> int:
    """Return how often the rule repeats until cars of this speed are all where they began."""
    around = math.lcm(*start.model.shape)
    cells = cells_per_step * period_unit(start.model)
    return around // math.gcd(around, int(cells)) if cells.is_integer() else around
