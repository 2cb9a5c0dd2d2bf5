"""The pieces of work that the targets time, and the yardsticks that they are timed against."""

import os
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np

import bml
from benchmarks.yardsticks import SIZE_MULTIPLE, Program
from bml._util.checks import LOG, Every, Size
from bml.model.model import checked_model
from bml.model.noise import noise_keys, threshold

Meter = Callable[[], float]
"""Does some work and returns its rate."""

CPU = "numba-cpu"
BUSY, CONGESTED, RELAXING, FLOWING = 0.35, 0.33, 0.25, 0.15
NOISY_STEPS = 2048
_FEWEST_ROUNDS, _MOST_ROUNDS, _SECONDS_PER_ROW = 5, 101, 6.0


def alternate(first: Meter, second: Meter) -> tuple[float, float, float]:
    """Return the median ratio of two rates, and the median of each."""
    pairs: list[tuple[float, float]] = []
    deadline = perf_counter() + _SECONDS_PER_ROW
    while len(pairs) < (_MOST_ROUNDS if perf_counter() < deadline else _FEWEST_ROUNDS):
        pairs.append((first(), second()))
    firsts, seconds = zip(*pairs, strict=True)
    return median(a / b for a, b in pairs), median(firsts), median(seconds)


@cache
def dense() -> Meter:
    """Y."""
    program, lattice = Program("dense", 1024), bml.random_lattice(1024, BUSY)
    return lambda: program.advance(lattice, 2**15)[1]


@cache
def wave(size: int) -> Meter:
    """W at the nearest size that wave.c takes, for the CPU that Numba compiles for."""
    size = max(1, round(size / SIZE_MULTIPLE)) * SIZE_MULTIPLE
    program = Program("wave", size, _compiled_for())
    lattice = bml.random_lattice(size, CONGESTED)
    return lambda: program.advance(lattice, 2**35 // lattice.size // 16 * 16)[1]


@cache
def skipping(chance: float) -> Meter:
    """N, for the CPU that Numba compiles for."""
    skip, lattice = Program("skip", 1024, _compiled_for()), bml.random_lattice(1024, FLOWING)
    noise = threshold(chance), *noise_keys(0, np.array([0]))[0].tolist()
    return lambda: skip.advance(lattice, NOISY_STEPS, *noise)[1]


def rare(chance: float) -> Meter:
    """R, for the CPU that Numba compiles for."""
    return partial(Program("rare", 1024, _compiled_for()).rate, chance, 8192)


def plain_jax(size: int, steps: int) -> Meter:
    """J."""
    from benchmarks.plain_jax import advance, pack

    planes = advance(pack(bml.random_lattice(size, CONGESTED)), 2)

    def meter() -> float:
        began = perf_counter()
        advance(planes, steps)
        return size**2 * steps / (perf_counter() - began)

    return meter


def _compiled_for() -> str:
    return os.environ.get("NUMBA_CPU_NAME", "native")


def run(
    size: Size,
    density: float,
    steps: int,
    every: Every | None,
    threads: int = 1,
    backend: str = CPU,
    **rule: Any,
) -> Meter:
    """Cell updates per second of `bml.simulate`, up to the step at which the run settles."""
    lattice = bml.random_lattice(size, density, rule=rule.get("rule"))

    def simulate(steps: int) -> bml.Run:
        return bml.simulate(lattice, steps, every=every, threads=threads, backend=backend, **rule)

    simulate(min(steps, 64))

    def meter() -> float:
        began = perf_counter()
        result = simulate(steps)
        seconds = perf_counter() - began
        if every is None and result.outcome != "unsettled":
            raise RuntimeError("the run settled unseen, so its work is unknown")
        return (
            result.model.cells
            * (steps if result.settled_at is None else result.settled_at)
            / seconds
        )

    return meter


def ensembles(size: Size, densities: list[float], instances: int) -> Meter:
    """Cell updates per second of a log-sampled `bml.sweep` on one core, until each run settles."""
    sweep = partial(bml.sweep, [size], densities, instances, every=LOG, backend=CPU, workers=1)
    points = list(sweep().points())
    steps = sum(float(p["settled_at"].fillna(p.attrs["steps"]).sum()) for p in points)

    def meter() -> float:
        began = perf_counter()
        sweep()
        return checked_model(size).cells * steps / (perf_counter() - began)

    return meter


def sweep_seconds(size: int, instances: int, workers: int, cycles: float = 100) -> float:
    """Seconds for a whole `bml.sweep` of one point into a new folder."""
    with TemporaryDirectory(prefix="bml-targets-") as folder:
        began = perf_counter()
        bml.sweep(
            sizes=[size],
            densities=[RELAXING],
            instances=instances,
            cycles=cycles,
            out=Path(folder, "sweep"),
            backend=CPU,
            workers=workers,
        )
        return perf_counter() - began
