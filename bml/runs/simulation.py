"""One lattice, one run."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Cells, Ints
from bml._util.checks import Every
from bml._util.errors import InputValueError
from bml._util.machine import require_memory, usable_cores
from bml.backend.auto import choose_backend
from bml.backend.auto.chooser import Choice
from bml.backend.auto.job import Job
from bml.backend.contract import Backend, Start
from bml.model import Model
from bml.model.lattice import as_lattice
from bml.model.model import checked_model, size_text
from bml.runs.evolution import Evolution, Position
from bml.runs.run import Run
from bml.runs.schedule import NEVER, Schedule, steps_needed
from bml.runs.series import Series
from bml.runs.settling import OUTCOMES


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
    skip: float = 0.0,
    turn: float = 0.0,
    seed: int = 0,
    instance: int = 0,
) -> Run:
    """Evolve a lattice and measure it on the way. The array passed in is never changed.

    A run that reaches free flow or a jam, or is found to be periodic, is fast-forwarded exactly.

    Args:
        lattice: A 2-D array of 0 (empty), 1 (H car) and 2 (V car).
        steps: How many steps to take. Give either this or `cycles`.
        cycles: The same in cycles, each of twice as many steps as the longer side has cells.
        start_time: The time of `lattice`. H cars move at even times and V cars at odd ones.
        every: The steps between samples, or None for no samples. With "log" the gap starts at 2
            and grows with the time, which is much faster for a long run.
        backend: A name from `bml backends`, optionally with a device as in "cupy:1", or "auto".
        density: The p that normalises D; by default the lattice's own.
        threads: The most CPU threads to use; by default one for each usable core.
        progress: Called several times a second with the steps taken so far.
        skip: The chance that a car which could move stays where it is.
        turn: The chance that a car takes the other species' direction for one step.
        seed: With `instance`, selects the noise, as it does in a sweep.
        instance: The number of the run in its ensemble.

    Raises:
        TypeError, ValueError: An argument is wrong.
        BackendError: The backend cannot run here, or failed.
    """
    options = RunOptions(start_time, every, backend, density, threads, skip, turn, seed, instance)
    checks.optional_function("progress", progress)
    return Simulation.prepare(lattice, steps, cycles, options).finish(progress)


class RunOptions(NamedTuple):
    """The arguments of `simulate`, as they were given."""

    start_time: int
    every: Every | None
    backend: str
    density: float | None
    threads: int | None
    skip: float
    turn: float
    seed: int
    instance: int


class Checkpoint(NamedTuple):
    """A run that has not ended."""

    lattice: Cells
    position: Position
    samples: Ints
    """d_parallel, d_perp and the moves since the sample before, with shape (3, samples)."""


class Simulation:
    """One lattice on its way to a `Run`. Its evolution must keep its lattices."""

    def __init__(self, evolution: Evolution, choice: Choice, density: float | None = None) -> None:
        self._evolution, self._choice, self._density = evolution, choice, density
        self._series = Series(evolution.schedule, evolution.model)

    @classmethod
    def prepare(
        cls, lattice: ArrayLike, steps: int | None, cycles: float | None, options: RunOptions
    ) -> "Simulation":
        """Check the arguments, choose a backend, and hand it the lattice."""
        start_time, every, backend, density, threads, skip, turn, seed, instance = options
        start_time, cells = checks.whole_number("start_time", start_time), as_lattice(lattice)
        model = checked_model(cells.shape, skip, turn)
        instances = np.array([checks.whole_number("instance", instance)])
        start = Start(model, start_time, cells[np.newaxis], instances, checks.seed(seed))
        steps = _length(model, steps, cycles)
        checks.whole_number("start_time + steps", start_time + steps)
        every = None if every is None else checks.sampling(every)
        density = None if density is None else checks.fraction("density", density)
        threads = usable_cores() if threads is None else threads
        threads = checks.whole_number("threads", threads, minimum=1)
        require_memory(
            2 * model.cells, f"a run of size {size_text(model)}", "choose a smaller size"
        )

        job = Job(model, 1, steps, every, threads, _rough_density(cells))
        choice = choose_backend(backend, [job], run_one_lattice)
        evolution = Evolution(
            choice.backend, start, steps, every, threads=threads, keep_lattices=True
        )
        return cls(evolution, choice, density)

    @classmethod
    def resume(cls, checkpoint: Checkpoint, steps: int, options: RunOptions) -> "Simulation":
        """Go on with the run of `steps` and `options` that made `checkpoint`."""
        schedule, time = (
            Schedule(options.start_time, steps, options.every),
            checkpoint.position.time,
        )
        rest = options._replace(start_time=time)
        simulation = cls.prepare(checkpoint.lattice, schedule.end_time - time, None, rest)
        simulation._evolution.resume(schedule, checkpoint.position)
        simulation._series = Series(schedule, simulation._evolution.model, checkpoint.samples)
        return simulation

    def finish(self, progress: Callable[[int], object] | None = None) -> Run:
        evolution = self._evolution
        endings = evolution.run(self._series.append, lambda done, _: progress and progress(done))
        settled_at = None if endings.settled_at[0] == NEVER else int(endings.settled_at[0])
        is_periodic = endings.period[0] != NEVER
        return self._run(
            self._series.up_to(settled_at),
            lattice=evolution.final_lattices[0],
            time=evolution.schedule.end_time,
            outcome=OUTCOMES[endings.outcome[0]],
            settled_at=settled_at,
            final_velocity=float(endings.final_velocity[0]),
            period=int(endings.period[0]) if is_periodic else None,
            period_velocity=float(endings.period_velocity[0]) if is_periodic else None,
        )

    def so_far(self) -> tuple[Checkpoint, Run] | None:
        """May be called by `progress`. There is none near the end, or while a period is checked."""
        if not (found := self._evolution.position()):
            return None
        position, lattice = found
        samples = self._series.up_to(None)
        run = self._run(
            samples.copy(),
            lattice=lattice,
            time=position.time,
            outcome="unsettled",
            settled_at=None,
        )
        return Checkpoint(lattice, position, samples), run

    def _run(self, samples: Ints, **ending: Any) -> Run:
        d_parallel, d_perp, moves = samples
        evolution, density = self._evolution, self._density
        h_cars, v_cars = evolution.cars[:, 0].tolist()
        return Run(
            t=evolution.schedule.times(0, len(moves)),
            d_parallel=d_parallel,
            d_perp=d_perp,
            moves=np.cumsum(moves, out=moves),
            density=(h_cars + v_cars) / evolution.model.cells if density is None else density,
            h_cars=h_cars,
            v_cars=v_cars,
            backend=self._choice.name,
            backend_reason=self._choice.reason,
            skip=evolution.model.skip,
            turn=evolution.model.turn,
            **ending,
        )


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
