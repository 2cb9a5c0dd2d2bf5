"""From the arguments of a single run to its start and its backend."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Cells, Ints
from bml._util.checks import Every
from bml._util.errors import InputValueError
from bml._util.machine import require_memory, usable_cores
from bml.backend.auto import Choice, Job, choose_backend
from bml.backend.contract import Backend, Start
from bml.model.lattice import as_lattice
from bml.model.model import Model, chances, checked_model, size_text
from bml.model.noise import warn_if_rounded
from bml.runs.evolution import Evolution
from bml.runs.schedule import NEVER, steps_needed


class RunOptions(NamedTuple):
    """The arguments of `simulate`, as they were given."""

    start_time: int = 0
    every: Every | None = None
    backend: str = "auto"
    threads: int | None = None
    skip: float = 0.0
    turn: float = 0.0
    seed: int = 0
    instance: int = 0


class PreparedRun(NamedTuple):
    start: Start
    job: Job
    choice: Choice

    def evolution(self) -> Evolution:
        start, job, choice = self
        return Evolution(
            choice.backend, start, job.steps, job.every, threads=job.threads, keep_lattices=True
        )


def prepare(
    lattice: ArrayLike, steps: int | None, cycles: float | None, options: RunOptions
) -> PreparedRun:
    """Check the arguments, and choose a backend."""
    start_time, cells = checks.whole_number("start_time", options.start_time), as_lattice(lattice)
    model = checked_model(cells.shape, options.skip, options.turn)
    for name, chance in chances(model).items():
        warn_if_rounded(name, chance)
    instances = np.array([checks.whole_number("instance", options.instance)])
    start = Start(model, start_time, cells[np.newaxis], instances, checks.seed(options.seed))
    steps = _length(model, steps, cycles)
    checks.whole_number("start_time + steps", start_time + steps)
    every = None if options.every is None else checks.sampling(options.every)
    threads = usable_cores() if options.threads is None else options.threads
    threads = checks.whole_number("threads", threads, minimum=1)
    require_memory(2 * model.cells, f"a run of size {size_text(model)}", "choose a smaller size")
    job = Job(model, 1, steps, every, threads, _rough_density(cells))
    return PreparedRun(start, job, choose_backend(options.backend, [job], run_one_lattice))


def run_one_lattice(backend: Backend, job: Job) -> Ints:
    """The `Runner` with which a backend is timed on a single run."""
    evolution = Evolution(backend, job.start(), job.steps, job.every, threads=job.threads)
    ending = evolution.run()
    if ending.jumped_at[0] != NEVER:
        return ending.jumped_at
    if job.every is None and ending.tails:
        return np.array([ending.tails[0].time])
    return steps_needed(ending.settled_at, job.steps)


def _rough_density(cells: Cells) -> float:
    some_rows = cells[:: max(1, len(cells) // 64)]
    return float(np.count_nonzero(some_rows) / some_rows.size)


def _length(model: Model, steps: object, cycles: object) -> int:
    if steps is None and cycles is None:
        raise InputValueError("give the length of the run, as either steps or cycles")
    if steps is not None and cycles is not None:
        raise InputValueError("give either steps or cycles, not both")
    return model.steps_in(cycles) if steps is None else checks.whole_number("steps", steps)
