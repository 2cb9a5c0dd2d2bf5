"""Steps one lattice on request, so that a caller can watch the run as it goes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Cells, Ints
from bml.backend.counts import AnyCounts
from bml.model.rule import Rule
from bml.model.standing import with_standing
from bml.runs.pacing import Pacer
from bml.runs.preparation import PreparedRun, checked_schedule, checked_start, prepare, standing_at
from bml.runs.rule_checks import require_cars_kept, require_movable
from bml.runs.schedule import Schedule

_FAR_CYCLES = 256
"""The gap in cycles beyond which `Stepper.go_to` looks for a settled or periodic run to skip."""


class Stepper:
    """One lattice on its backend, which is stepped on request and knows its time."""

    def __init__(self, prepared: PreparedRun) -> None:
        self._prepared, self.model = prepared, prepared.start.model
        self.pacer = Pacer(self.model, 1)
        self.cars = self._load()
        require_movable(self.model, self.cars)

    def lattice(self) -> Cells:
        require_cars_kept(self.model, self.cars, lattices := self._batch.lattices())
        return with_standing(lattices[0], standing_at(self._prepared.start, self.time))

    def measure_after(self, steps: int) -> AnyCounts:
        self.pacer.start_call()
        counts = self._batch.record_at(np.array([steps]))
        if steps:
            self.pacer.end_call(steps)
        self.time += steps
        return counts

    def go_to(self, time: int) -> None:
        if time - self.time > _FAR_CYCLES * self.model.cycle:
            self._restart(self._batch.lattices(), self.time)
            schedule = Schedule(self.time, time - self.time, None)
            (evolution := self._prepared._replace(schedule=schedule).evolution()).run()
            self._restart(evolution.final_lattices[0][np.newaxis], time)
            self._load()
        while self.time < time:
            steps = min(time - self.time, self.pacer.start_call())
            self._batch.advance(steps)
            self.pacer.end_call(steps)
            self.time += steps

    def _restart(self, lattices: Cells, time: int) -> None:
        start = replace(self._prepared.start, time=time, source=lattices)
        self._prepared = self._prepared._replace(start=start)

    def _load(self) -> Ints:
        start, _, choice, threads = self._prepared
        self._batch, cars = choice.backend.start_batch(start, threads)
        self.time = start.time
        return cars


def frames(
    lattice: ArrayLike,
    steps: int | None = None,
    *,
    cycles: float | None = None,
    every: int | Literal["log"] = 2,
    start_time: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    skip: float = 0.0,
    turn: float = 0.0,
    seed: int | None = None,
    instance: int | None = None,
    inflow: float | None = None,
    rule: Rule | None = None,
    noise: Literal["per-cell", "sparse"] = "per-cell",
) -> Iterator[tuple[int, Cells]]:
    """Step through a run, and yield the time and the lattice as the run goes.

    The arguments are those of `simulate`, and `every` is the steps between frames. Each frame is
    computed when it is asked for, so the loop may be left at any time.

    Returns:
        An iterator of pairs of the time and the lattice, beginning with the start. The frames
        go on after the run has settled. Each lattice is a copy, which you are free to change.

    Examples:
        >>> for time, cells in bml.frames([[1, 0], [0, 2]], steps=2, every=1):
        ...     print(time, cells.tolist())
        0 [[1, 0], [0, 2]]
        1 [[0, 1], [0, 2]]
        2 [[0, 1], [0, 2]]
    """
    model = {"skip": skip, "turn": turn, "inflow": inflow, "rule": rule, "noise": noise}
    start = checked_start(lattice, start_time, seed, instance, **model)
    schedule = checked_schedule(start, steps, cycles, checks.sampling("every", every))
    stepper = Stepper(prepare(start, replace(schedule, every=None), backend, threads))

    def stepping() -> Iterator[tuple[int, Cells]]:
        for sample in range(schedule.samples):
            stepper.go_to(int(schedule.time_of(np.array(sample))))
            yield stepper.time, stepper.lattice()

    return stepping()
