"""From the arguments of a single run to its start and its backend."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Cells, Ints
from bml._util.errors import InputValueError
from bml._util.machine import require_memory, usable_cores
from bml.backend.auto import Choice, Job, choose_backend
from bml.backend.contract import Backend, Start
from bml.model.lattice import as_lattice
from bml.model.model import chances, checked_model, size_text
from bml.model.noise import warn_if_rounded
from bml.runs.evolution import Evolution
from bml.runs.schedule import NEVER, Schedule, steps_needed


class PreparedRun(NamedTuple):
    start: Start
    schedule: Schedule
    choice: Choice
    threads: int

    def evolution(self, is_resumed: bool = False) -> Evolution:
        start, schedule, choice, threads = self
        return Evolution(
            choice.backend, start, schedule, threads, keep_lattices=True, is_resumed=is_resumed
        )


def checked_start(
    lattice: ArrayLike, time: int = 0, seed: int = 0, instance: int = 0, **rule: float | None
) -> Start:
    time, cells = checks.whole_number("start_time", time), as_lattice(lattice)
    model = checked_model(cells.shape, rule)
    for name, chance in chances(model).items():
        warn_if_rounded(name, chance)
    instances = np.array([checks.whole_number("instance", instance)])
    return Start(model, time, cells[np.newaxis], instances, checks.seed("seed", seed))


def checked_schedule(start: Start, steps: object, cycles: object, every: object = None) -> Schedule:
    if steps is None and cycles is None:
        raise InputValueError("give the length of the run, as either steps or cycles")
    if steps is not None and cycles is not None:
        raise InputValueError("give either steps or cycles, not both")
    steps = start.model.steps_in(cycles) if steps is None else checks.whole_number("steps", steps)
    checks.whole_number("start_time + steps", start.time + steps)
    return Schedule(start.time, steps, None if every is None else checks.sampling("every", every))


def prepare(start: Start, schedule: Schedule, backend: str, threads: int | None) -> PreparedRun:
    """Choose a backend for what is left of `schedule`."""
    model, steps = start.model, schedule.end_time - start.time
    threads = usable_cores() if threads is None else threads
    threads = checks.whole_number("threads", threads, minimum=1)
    require_memory(2 * model.cells, f"a run of size {size_text(model)}", "choose a smaller size")
    job = Job(model, 1, steps, schedule.every, threads, _rough_density(start.lattices()[0]))
    return PreparedRun(start, schedule, choose_backend(backend, [job], run_one_lattice), threads)


def run_one_lattice(backend: Backend, job: Job) -> Ints:
    """The `Runner` with which a backend is timed on a single run."""
    ending = Evolution(backend, job.start(), Schedule(0, job.steps, job.every), job.threads).run()
    if ending.jumped_at[0] != NEVER:
        return ending.jumped_at
    if job.every is None and ending.tails:
        return np.array([ending.tails[0].time])
    return steps_needed(ending.settled_at, job.steps)


def _rough_density(cells: Cells) -> float:
    some_rows = cells[:: max(1, len(cells) // 64)]
    return float(np.count_nonzero(some_rows) / some_rows.size)
