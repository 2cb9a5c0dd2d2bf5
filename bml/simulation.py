"""One lattice, one run."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from bml import checks
from bml.arrays import Cells, Ints
from bml.auto import Choice, Job, choose_backend
from bml.evolution import NEVER, Block, Evolution, Schedule
from bml.lattice import as_lattice
from bml.machine import require_memory, usable_cores
from bml.run import Run
from bml.settling import OUTCOMES

_PEAK_BYTES_PER_SAMPLE = 64
_GRACE_SAMPLES = 2**20
_GRACE_CYCLES = 1000


def simulate(
    lattice: ArrayLike,
    steps: int | None = None,
    *,
    cycles: float | None = None,
    start_time: int = 0,
    every: int | None = 2,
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
        every: The steps between samples, or None for no samples.
        backend: A name from `bml backends`, optionally with a device as in "cupy:1", or "auto".
        density: The p that normalises D; by default the lattice's own.
        threads: The most CPU threads to use; by default one for each usable core.
        progress: Called several times a second with the steps taken so far.

    Raises:
        TypeError, ValueError: An argument is wrong.
        BackendError: The backend cannot run here, or failed.
    """
    cells = as_lattice(lattice)
    size = len(cells)
    schedule = _schedule(size, steps, cycles, start_time, every)
    if density is not None:
        density = checks.fraction("density", density)
    if threads is None:
        threads = usable_cores()
    threads = checks.whole_number("threads", threads, minimum=1)
    if progress is not None and not callable(progress):
        raise TypeError(f"progress must be a function or None, not {progress!r}")
    require_memory(2 * size**2, f"a run of size {size}", "choose a smaller size")

    job = Job(size, 1, schedule.steps, schedule.every, threads, _rough_density(cells))
    choice = choose_backend(backend, job)
    evolution = Evolution(
        choice.backend, cells[np.newaxis], schedule, threads=threads, keep_lattices=True
    )
    del cells  # It may be our own copy, which is larger than all that the backend holds.
    return finish_run(evolution, choice, density, progress)


def finish_run(
    evolution: Evolution,
    choice: Choice,
    density: float | None = None,
    progress: Callable[[int], object] | None = None,
) -> Run:
    """Run an evolution of one lattice, made with `keep_lattices`, to its end."""
    size, schedule = evolution.size, evolution.schedule
    series = _Series(schedule, size)
    endings = evolution.run(series.append, lambda done, _: progress and progress(done))

    settled_at = None if endings.settled_at[0] == NEVER else int(endings.settled_at[0])
    t, d_parallel, d_perp, moves = series.up_to(settled_at)
    h_cars, v_cars = int(evolution.h_cars[0]), int(evolution.v_cars[0])
    return Run(
        lattice=evolution.final_lattices[0],
        time=schedule.end_time,
        outcome=OUTCOMES[endings.outcomes[0]],
        settled_at=settled_at,
        t=t,
        d_parallel=d_parallel,
        d_perp=d_perp,
        moves=moves,
        density=(h_cars + v_cars) / size**2 if density is None else density,
        h_cars=h_cars,
        v_cars=v_cars,
        backend=choice.name,
        backend_reason=choice.reason,
    )


def _rough_density(cells: Cells) -> float:
    some_rows = cells[:: max(1, len(cells) // 64)]
    return float(np.count_nonzero(some_rows) / some_rows.size)


def _schedule(
    size: int, steps: object, cycles: object, start_time: object, every: object
) -> Schedule:
    if steps is None and cycles is None:
        raise ValueError("give the length of the run, as either steps or cycles")
    if steps is not None and cycles is not None:
        raise ValueError("give either steps or cycles, not both")
    if steps is None:
        steps = checks.steps_in_cycles(cycles, size)
    schedule = Schedule(
        checks.whole_number("start_time", start_time),
        checks.whole_number("steps", steps),
        None if every is None else checks.whole_number("every", every, minimum=1),
    )
    checks.whole_number("start_time + steps", schedule.end_time)
    return schedule


class _Series:
    """Collects the samples of one run.

    A series too long for memory is not refused at once, as it ends when the run settles. The run
    is given a generous time to do so, and is then refused well before memory runs out.
    """

    def __init__(self, schedule: Schedule, size: int) -> None:
        self._schedule = schedule
        self._every = schedule.every or 1
        self._blocks = [np.zeros((3, 0), np.int64)]
        self._check_at: int | None = max(_GRACE_SAMPLES, _GRACE_CYCLES * 2 * size // self._every)

    def append(self, block: Block) -> None:
        if self._check_at is not None and block.first >= self._check_at:
            require_memory(
                self._schedule.samples * _PEAK_BYTES_PER_SAMPLE,
                f"the run has not settled after {block.first * self._every:,} steps, "
                f"and its whole series of {self._schedule.samples:,} samples",
                "take fewer steps, or sample less often with `every`",
            )
            self._check_at = None
        self._blocks.append(np.concatenate(block.counts))

    def up_to(self, last_time: int | None) -> tuple[Ints, Ints, Ints, Ints]:
        """Return t, d_parallel, d_perp and cumulative moves."""
        start = self._schedule.start_time
        samples = None if last_time is None else (last_time - start) // self._every + 1
        d_parallel, d_perp, moves = np.concatenate(self._blocks, axis=1)[:, :samples]
        self._blocks.clear()
        t = start + self._every * np.arange(len(moves), dtype=np.int64)
        return t, d_parallel, d_perp, np.cumsum(moves, out=moves)
