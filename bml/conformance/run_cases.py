"""The conformance cases that take whole runs, with their settling and fast-forwarding."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from bml._util.arrays import Cells
from bml._util.checks import Every
from bml.backend.auto import Choice
from bml.backend.checking.case import LATTICE, Case, Observation, cars_at, measurements
from bml.backend.contract import Backend, Start
from bml.backend.counts import as_counts, zero_counts
from bml.model.lattice import ALL_PLANES, as_lattice
from bml.runs.preparation import PreparedRun
from bml.runs.schedule import NEVER, SampleBlock, Schedule
from bml.runs.settling import OUTCOMES
from bml.runs.simulation import Simulation

_RUN_SERIES = ("d_parallel", "d_perp", "moves", "D_parallel", "D_perp", "D", "velocity", "t")
_RUN_SERIES_OF_EDGES = ("cars", "exits", "free_moves", "outflow")


@dataclass(frozen=True, kw_only=True)
class _ScheduledCase(Case):
    duration: int
    every: Every | None = 2

    @property
    def steps(self) -> int:
        return self.duration

    def prepared(self, backend: Backend, start: Start) -> PreparedRun:
        schedule = Schedule(start.time, self.duration, self.every)
        return PreparedRun(start, schedule, Choice("", backend, ""), self.threads)

    def cut_short(self, steps: int) -> Case:
        return replace(self, duration=steps)


@dataclass(frozen=True, kw_only=True)
class RunCase(_ScheduledCase):
    """A case that runs one lattice as `simulate` does. `held_as` changes its layout or dtype."""

    held_as: Callable[[Cells], np.ndarray] = field(default=lambda lattice: lattice)

    def observe(self, backend: Backend) -> Iterator[Observation]:
        start = self.start()
        lattice = as_lattice(self.held_as(start.lattices()[0]), ALL_PLANES)
        start = replace(start, model=replace(start.model, shape=lattice.shape))
        run = Simulation(
            self.prepared(backend, replace(start, source=lattice[np.newaxis]))
        ).finish()
        for quantity in _RUN_SERIES + _RUN_SERIES_OF_EDGES * run.model.is_open:
            yield Observation(quantity, run.t, getattr(run, quantity)[np.newaxis])
        end = np.array([run.time])
        yield Observation("outcome", end, np.array([[OUTCOMES.index(run.outcome)]]))
        settled_at = NEVER if run.settled_at is None else run.settled_at
        yield Observation("settled_at", end, np.array([[settled_at]]))
        yield Observation("period", end, np.array([[run.period or NEVER]]))
        yield Observation(LATTICE, end, run.lattice[np.newaxis])


@dataclass(frozen=True, kw_only=True)
class EnsembleCase(_ScheduledCase):
    """A case that runs a batch of lattices as a sweep does, dropping each when it settles."""

    def observe(self, backend: Backend) -> Iterator[Observation]:
        prepared = self.prepared(backend, self.start())
        lattices, schedule = len(prepared.start.instances), prepared.schedule
        series = zero_counts(lattices, schedule.samples, model=self.model)

        def fill(block: SampleBlock) -> None:
            series[:, block.members, block.first : block.last] = block.counts

        evolution = prepared.evolution()
        endings = evolution.run(fill)
        times = schedule.times(0, schedule.samples)
        # How far a lattice is followed after it settles depends on the backend's speed.
        settled_at = endings.settled_at[:, np.newaxis]
        series[:, (settled_at != NEVER) & (times > settled_at)] = 0
        yield from measurements(as_counts(series), times, self.model)
        end = np.array([schedule.end_time])
        yield Observation("outcome", end, endings.outcome[:, np.newaxis])
        yield Observation("settled_at", end, settled_at)
        for name in "final_velocity", "period", "period_velocity":
            yield Observation(name, end, getattr(endings, name)[:, np.newaxis])
        yield cars_at(schedule.end_time, evolution.running.cars)
        final = [evolution.final_lattices[member] for member in range(lattices)]
        yield Observation(LATTICE, end, np.stack(final))
