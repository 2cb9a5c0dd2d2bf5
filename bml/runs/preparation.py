"""Converts the arguments of a single run into its start, its schedule and its backend."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Cells
from bml._util.errors import InputValueError
from bml._util.machine import default_cores, require_memory
from bml.backend.auto import Choice, Job, choose_backend
from bml.backend.auto.job import Work
from bml.backend.checking.case import LATTICE, Observation
from bml.backend.contract import Backend, Start
from bml.model.lattice import ANY_CAR, as_lattice, checked_shape
from bml.model.model import checked_model, count_planes, size_text
from bml.model.rounding import check_rounding
from bml.model.standing import Standing, standing_of, time_of
from bml.runs.evolution import Evolution
from bml.runs.rule_checks import ready_for
from bml.runs.schedule import NEVER, Schedule, steps_needed

_COPIES, _COPIES_UNDER_A_RULE = 2, 5
"""The bytes that a run needs for each cell. A rule's snapshots take three more."""


class PreparedRun(NamedTuple):
    start: Start
    schedule: Schedule
    choice: Choice
    threads: int

    def evolution(self, resumed_from: Start | None = None) -> Evolution:
        start, schedule, choice, threads = self
        return Evolution(
            choice.backend, start, schedule, threads, keep_lattices=True, resumed_from=resumed_from
        )


def checked_start(
    lattice: ArrayLike,
    time: int | None = None,
    seed: int | None = None,
    instance: int | None = None,
    **parameters: object,
) -> Start:
    """Check a lattice and its model's `parameters`, and return a `Start`.

    The lattice's own standing gives the time, the seed and the instance, where these are None.
    """
    own, model = standing_of(lattice), checked_model(1, parameters)
    time = time_of(lattice, time, "start_time")
    seed = own.seed if seed is None else checks.seed("seed", seed)
    instance = own.instance if instance is None else checks.whole_number("instance", instance)
    cells = as_lattice(lattice, count_planes(model) if model.rule else None)
    check_rounding(model := replace(model, shape=checked_shape(cells.shape)))
    if model.rule:
        cells = ready_for(model.rule, cells, Standing(time, seed, instance, own.model))
    return Start(model, time, cells[np.newaxis], np.array([instance]), seed)


def standing_at(start: Start, time: int) -> Standing:
    """Return the standing that the one lattice of `start` has at `time`."""
    return Standing(time, start.seed, int(start.instances[0]), start.model)


def checked_schedule(start: Start, steps: object, cycles: object, every: object = None) -> Schedule:
    if steps is None and cycles is None:
        raise InputValueError("give the length of the run, as either steps or cycles")
    if steps is not None and cycles is not None:
        raise InputValueError("give either steps or cycles, not both")
    steps = start.model.steps_in(cycles) if steps is None else checks.whole_number("steps", steps)
    checks.whole_number("start_time + steps", start.time + steps)
    return Schedule(start.time, steps, None if every is None else checks.sampling("every", every))


def prepare(start: Start, schedule: Schedule, backend: str, threads: int | None) -> PreparedRun:
    """Check `threads` and the free memory, and choose a backend to run `start` to the end time."""
    model, steps = start.model, schedule.end_time - start.time
    threads = default_cores() if threads is None else threads
    threads = checks.whole_number("threads", threads, minimum=1)
    needed = model.cells * (_COPIES_UNDER_A_RULE if model.rule else _COPIES)
    require_memory(needed, f"a run of size {size_text(model)}", "choose a smaller size")
    job = Job(model, 1, steps, schedule.every, threads, _rough_density(start.lattices()[0]))
    return PreparedRun(start, schedule, choose_backend(backend, [job], run_one_lattice), threads)


def run_one_lattice(backend: Backend, job: Job) -> Work:
    """Run one lattice of a job as `simulate` does. This is a `Runner`."""
    schedule = Schedule(0, job.steps, job.every)
    evolution = Evolution(backend, job.start(), schedule, job.threads, keep_lattices=True)
    ending = evolution.run()
    steps = steps_needed(ending.settled_at, job.steps)
    if ending.jumped_at[0] != NEVER:
        steps = ending.jumped_at
    elif job.every is None and ending.tails:
        steps = np.array([ending.tails[0].time])
    last = evolution.final_lattices[0][np.newaxis]
    return Work(steps, [Observation(LATTICE, np.array([job.steps]), last)])


def _rough_density(cells: Cells) -> float:
    some_rows = cells[:: max(1, len(cells) // 64)]
    return float(np.count_nonzero(some_rows & ANY_CAR) / some_rows.size)
