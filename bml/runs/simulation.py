"""The function `simulate`, which runs one lattice and returns a `Run`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Ints
from bml._util.errors import InputValueError
from bml.backend.counts import QUANTITIES, Counts, OpenCounts
from bml.model.lattice import count_cars
from bml.model.parameters import CHANCES, among
from bml.model.rule import Rule
from bml.model.standing import with_standing
from bml.runs.preparation import PreparedRun, checked_schedule, checked_start, prepare, standing_at
from bml.runs.resuming import Checkpoint, checkpoint_of, restore
from bml.runs.rule_checks import require_cars_kept, require_movable
from bml.runs.run import Run
from bml.runs.schedule import NEVER
from bml.runs.series import Series
from bml.runs.settling import OUTCOMES


def simulate(
    lattice: ArrayLike,
    steps: int | None = None,
    *,
    cycles: float | None = None,
    start_time: int | None = None,
    every: int | Literal["log"] | None = 2,
    backend: str = "auto",
    density: float | None = None,
    threads: int | None = None,
    progress: Callable[[int], object] | None = None,
    skip: float = 0.0,
    turn: float = 0.0,
    seed: int | None = None,
    instance: int | None = None,
    inflow: float | None = None,
    rule: Rule | None = None,
    noise: Literal["per-cell", "sparse"] = "per-cell",
) -> Run:
    """Evolve a lattice and measure it on the way. The array passed in is never changed.

    A run that reaches free flow or a jam, or is found to be periodic, is fast-forwarded exactly.
    To look at the lattice step by step, use `frames`.

    Args:
        lattice: A 2-D array of 0 (empty), 1 (H car) and 2 (V car). One from this package brings
            the defaults of `start_time`, `seed` and `instance`. For any other they are 0.
        steps: How many steps to take. Give either this or `cycles`.
        cycles: The length in cycles instead. On an L × L square, a cycle is 2L steps.
        start_time: The time of `lattice`. H cars move at even times and V cars at odd ones.
        every: The steps between samples, or None for no samples. With "log" the gap starts at 2
            and grows with the time, which is much faster for a long run.
        backend: A name from `bml backends`, optionally with a device as in "cupy:1", or "auto".
        density: The p that normalises D; by default it is the density of the lattice.
        threads: The most CPU threads to use; by default one for each usable core.
        progress: Called several times a second with the steps taken so far.
        skip: The chance that a car which could move stays where it is.
        turn: The chance that a car takes the other species' direction for one step.
        seed: With `instance`, selects the noise, as it does in a sweep.
        instance: The number of the run in its ensemble.
        inflow: None for a torus. A number opens the edges: cars leave at the right and the
            bottom, and enter each empty cell at the left and the top with this chance.
        rule: A `Rule` to follow instead of the paper's. Its `start` is applied, unless the
            lattice has been through it or has layers of its own.
        noise: The generator of random events. With "sparse" the events have the same distribution
            but other bits, and small chances run much faster.

    Returns:
        A `Run`, with the final lattice, the outcome and the samples.

    Raises:
        ValueError: An argument is wrong, or the samples would not fit in memory. Since the samples
            end when a run settles, that is only reported once the run has taken both 1,000 cycles
            and 2²⁰ samples without settling.
        TypeError: An argument has the wrong type.
        BackendError: The backend cannot run here, or failed.

    Examples:
        >>> lattice = bml.random_lattice(128, 0.2)
        >>> run = bml.simulate(lattice, steps=10**12)
        >>> run.outcome, run.time, float(run.D[-1])
        ('free-flow', 1000000000000, 0.0)

        A run goes on from its lattice.

        >>> first = bml.simulate(lattice, 101, skip=0.1)
        >>> second = bml.simulate(first.lattice, 99, skip=0.1)
        >>> bool((second.lattice == bml.simulate(lattice, 200, skip=0.1).lattice).all())
        True
    """
    checks.optional_function("progress", progress)
    density = None if density is None else checks.fraction("density", density)
    model = {"skip": skip, "turn": turn, "inflow": inflow, "rule": rule, "noise": noise}
    start = checked_start(lattice, start_time, seed, instance, **model)
    if density is not None and start.model.is_open:
        raise InputValueError("with open edges, D uses the density at each sample; drop `density`")
    schedule = checked_schedule(start, steps, cycles, every)
    simulation = Simulation(prepare(start, schedule, backend, threads), density)
    del start  # It may hold a converted copy of the lattice.
    return simulation.finish(progress)


class Simulation:
    """A run of one lattice that is under way, and that can be saved and resumed."""

    def __init__(
        self, prepared: PreparedRun, density: float | None = None, earlier: Checkpoint | None = None
    ) -> None:
        """Start the run, or go on from `earlier`, which is a checkpoint of the same run."""
        self._choice, self._density, start = prepared.choice, density, prepared.start
        self._standing = standing_at(start, start.time)
        if earlier:
            later = replace(start, time=earlier.time, source=earlier.lattice[np.newaxis])
            prepared = prepared._replace(start=later)
        self._evolution = prepared.evolution(resumed_from=start if earlier else None)
        self._series = Series(prepared.schedule, start.model, earlier and earlier.samples)
        if earlier:
            restore(self._evolution, earlier)
            self._evolution.running.cars = count_cars(start.lattices())  # A rule may change them.
        require_movable(start.model, self._evolution.running.cars)

    def finish(self, progress: Callable[[int], object] | None = None) -> Run:
        evolution = self._evolution
        endings = evolution.run(self._series.append, lambda done, _: progress and progress(done))
        running, lattice = evolution.running, evolution.final_lattices[0]
        require_cars_kept(running.model, running.cars, lattice[np.newaxis])
        settled_at = None if endings.settled_at[0] == NEVER else int(endings.settled_at[0])
        is_periodic = endings.period[0] != NEVER
        return self._run(
            self._series.up_to(settled_at),
            lattice=lattice,
            time=evolution.schedule.end_time,
            outcome=OUTCOMES[endings.outcome[0]],
            settled_at=settled_at,
            final_velocity=float(endings.final_velocity[0]),
            period=int(endings.period[0]) if is_periodic else None,
            period_velocity=float(endings.period_velocity[0]) if is_periodic else None,
        )

    def so_far(self) -> tuple[Checkpoint, Run] | None:
        """Return a checkpoint and the `Run` so far, or None if the run cannot be saved just now."""
        if not (checkpoint := checkpoint_of(self._evolution, self._series.up_to(None))):
            return None
        lattice, time, samples = checkpoint.lattice, checkpoint.time, checkpoint.samples.copy()
        run = self._run(samples, lattice=lattice, time=time, outcome="unsettled", settled_at=None)
        return checkpoint, run

    def _run(self, samples: Ints, **ending: Any) -> Run:
        running, density = self._evolution.running, self._density
        for row in np.flatnonzero(self._evolution.sampler.is_summed):
            np.cumsum(samples[row], out=samples[row])
        model, at_start = running.model, int(running.cars.sum())
        keeps_cars = not model.is_open and not model.rule
        cars = running.cars if keeps_cars else count_cars(ending["lattice"][np.newaxis])
        h_cars, v_cars = cars[:, 0].tolist()
        standing = self._standing._replace(time=ending["time"])
        ending["lattice"] = with_standing(ending["lattice"], standing)
        own_density = (h_cars + v_cars if model.is_open else at_start) / model.cells
        return Run(
            t=self._evolution.schedule.times(0, samples.shape[1]),
            density=own_density if density is None else density,
            h_cars=h_cars,
            v_cars=v_cars,
            backend=self._choice.name,
            backend_reason=self._choice.reason,
            _open_counts=OpenCounts(*samples) if model.is_open else None,
            noise=model.noise,
            _rule=model.rule,
            _cars_at_start=at_start,
            **Counts(*samples[:QUANTITIES])._asdict() | among(CHANCES, vars(model)) | ending,
        )
