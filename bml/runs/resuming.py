"""Takes a checkpoint of a single run, and restores a run from it."""

from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.runs.evolution import Evolution


class Checkpoint(NamedTuple):
    """The state from which an unsettled run resumes. Checkpoint files use the same field names."""

    lattice: Cells
    position: Ints
    """The time, the sums since the last sample and over the last cycle, and the last move time."""
    probes: Ints
    """The extra measurements that the search for a period has taken so far."""
    samples: Ints
    """The `Counts` so far, indexed by quantity and sample."""

    @property
    def time(self) -> int:
        return int(self.position[0])


def checkpoint_of(evolution: Evolution, samples: Ints) -> Checkpoint | None:
    """Return a checkpoint, or None if the run has ended or is confirming a period.

    Call this from the `on_progress` callback of `Evolution.run`.
    """
    running, sampler = evolution.running, evolution.sampler
    has_ended = not len(running.members) or running.time == evolution.schedule.end_time
    if has_ended or evolution.is_replaying:
        return None
    sums = (each[sampler.is_summed, 0] for each in (sampler.unsampled, sampler.last_cycle_sums))
    position = np.hstack([running.time, *sums, evolution.detector.since])
    probes = evolution.periods.search.so_far
    return Checkpoint(running.batch.lattices()[0], position, probes, samples)


def restore(evolution: Evolution, checkpoint: Checkpoint) -> None:
    """Restore a checkpoint's counters into an evolution that was started from its lattice."""
    sampler, (unsampled, last_cycle) = evolution.sampler, np.split(checkpoint.position[1:-1], 2)
    sampler.unsampled[sampler.is_summed, 0] = unsampled
    sampler.last_cycle_sums[sampler.is_summed, 0] = last_cycle
    evolution.detector.since[0] = checkpoint.position[-1]
    evolution.periods.search.restore(checkpoint.probes, checkpoint.time)
