"""One lattice, one run."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Cells, Ints
from bml._util.errors import InputValueError
from bml._util.machine import require_memory, usable_cores
from bml.backend.auto import choose_backend
from bml.backend.auto.chooser import Choice
from bml.backend.auto.job import Job
from bml.backend.contract import Backend, start_from
from bml.model import Model
from bml.model.lattice import as_lattice
from bml.runs.evolution import Evolution
from bml.runs.run import Run
from bml.runs.schedule import NEVER, SampleBlock, Schedule, steps_needed
from bml.runs.settling import OUTCOMES

_PEAK_BYTES_PER_SAMPLE = 64
_GRACE_SAMPLES = 2**20
_GRACE_CYCLES = 1000


def simulate(
    lattice: ArrayLike,
    steps: int | None = None,
    *,
    cycles: float | None = None,
    start_time: int = 0,
    every: int | Literal["log"] | None = 2,
    backend: str = "auto",
    density: float | None = None,
    threads: int | None = None,
    progress: Callable[[int], object] | None = None,
) -> Run:
    """Evolve a lattice and measure it on the way. The array passed in is never changed.

    A run that reaches free flow or a jam is fast-forwarded exactly, so the rest costs nothing.

    Args:
        lattice: A square array of 0 (empty), 1 (H car) and 2 (V car).
        steps: How many steps to take. Give either this or `cycles`.
        cycles: The same in cycles of 2L steps.
        start_time: The time of `lattice`. H cars move at even times and V cars at odd ones.
        every: The steps between samples, or None for no samples. With "log" the gap starts at 2
            and grows with the time, which is much faster for a long run.
        backend: A name from `bml backends`, optionally with a device as in "cupy:1", or "auto".
        density: The p that normalises D; by default the lattice's own.
        threads: The most CPU threads to use; by default one for each usable core.
        progress: Called several times a second with the steps taken so far.

    Raises:
        TypeError, ValueError: An argument is wrong.
        BackendError: The backend cannot run here, or failed.
    """
    start = start_from(
        as_lattice(lattice)[np.newaxis], checks.whole_number("start_time", start_time)
    )
    model = start.model
    steps = _length(model, steps, cycles)
    checks.whole_number("start_time + steps", start.time + steps)
    if every is not None:
        every = checks.sampling(every)
    if density is not None:
        density = checks.fraction("density", density)
    if threads is None:
        threads = usable_cores()
    threads = checks.whole_number("threads", threads, minimum=1)
    checks.optional_function("progress", progress)
    require_memory(2 * model.cells, f"a run of size {model.size}", "choose a smaller size")

    job = Job(model, 1, steps, every, threads, _rough_density(start.lattices()[0]))
    choice = choose_backend(backend, [job], run_one_lattice)
    evolution = Evolution(choice.backend, start, steps, every, threads=threads, keep_lattices=True)
    del start  # It may hold our own copy of the lattice, which is larger than the backend's.
    return finish_run(evolution, choice, density, progress)


def run_one_lattice(backend: Backend, job: Job) -> Ints:
    """The `Runner` with which a backend is timed on a single run."""
    evolution = Evolution(backend, job.start(), job.steps, job.every, threads=job.threads)
    ending = evolution.run()
    if job.every is None and ending.tails:
        return np.array([ending.tails[0].time])
    return steps_needed(ending.settled_at, job.steps)


def finish_run(
    evolution: Evolution,
    choice: Choice,
    density: float | None = None,
    progress: Callable[[int], object] | None = None,
) -> Run:
    """Run an evolution of one lattice, made with `keep_lattices`, to its end."""
    model, schedule = evolution.model, evolution.schedule
    series = _Series(schedule, model)
    endings = evolution.run(series.append, lambda done, _: progress and progress(done))

    settled_at = None if endings.settled_at[0] == NEVER else int(endings.settled_at[0])
    t, d_parallel, d_perp, moves = series.up_to(settled_at)
    h_cars, v_cars = evolution.cars[:, 0].tolist()
    return Run(
        lattice=evolution.final_lattices[0],
        time=schedule.end_time,
        outcome=OUTCOMES[endings.outcome[0]],
        settled_at=settled_at,
        t=t,
        d_parallel=d_parallel,
        d_perp=d_perp,
        moves=moves,
        density=(h_cars + v_cars) / model.cells if density is None else density,
        h_cars=h_cars,
        v_cars=v_cars,
        backend=choice.name,
        backend_reason=choice.reason,
    )


def _rough_density(cells: Cells) -> float:
    some_rows = cells[:: max(1, len(cells) // 64)]
    return float(np.count_nonzero(some_rows) / some_rows.size)


def _length(model: Model, steps: object, cycles: object) -> int:
    if steps is None and cycles is None:
        raise InputValueError("give the length of the run, as either steps or cycles")
    if steps is not None and cycles is not None:
        raise InputValueError("give either steps or cycles, not both")
    return model.steps_in(cycles) if steps is None else checks.whole_number("steps", steps)


class _Series:
    """Collects the samples of one run.

    A series too long for memory is not refused at once, as it ends when the run settles. The run
    is given a generous time to do so, and is then refused well before memory runs out.
    """

    def __init__(self, schedule: Schedule, model: Model) -> None:
        self._schedule = schedule
        self._blocks = [np.zeros((3, 0), np.int64)]
        grace = schedule.samples_until(schedule.start_time + _GRACE_CYCLES * model.cycle)
        self._check_at: int | None = max(_GRACE_SAMPLES, grace)

    def append(self, block: SampleBlock) -> None:
        schedule = self._schedule
        if self._check_at is not None and block.first >= self._check_at:
            steps = schedule.times(block.first, block.last)[0] - schedule.start_time
            require_memory(
                schedule.samples * _PEAK_BYTES_PER_SAMPLE,
                f"the run has not settled after {steps:,} steps, "
                f"and its whole series of {schedule.samples:,} samples",
                "take fewer steps, or sample less often with `every`",
            )
            self._check_at = None
        self._blocks.append(np.concatenate(block.counts))

    def up_to(self, last_time: int | None) -> tuple[Ints, Ints, Ints, Ints]:
        """Return t, d_parallel, d_perp and cumulative moves."""
        samples = None if last_time is None else self._schedule.samples_until(last_time)
        d_parallel, d_perp, moves = np.concatenate(self._blocks, axis=1)[:, :samples]
        self._blocks.clear()
        return self._schedule.times(0, len(moves)), d_parallel, d_perp, np.cumsum(moves, out=moves)
