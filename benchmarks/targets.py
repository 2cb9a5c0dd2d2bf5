"""Measures the project's speed and memory targets through the public API.

    python -m benchmarks.targets [NAME ...]

prints a Markdown table. A name selects the rows that begin with it. Each figure is a median, and
each ratio is taken between runs that alternate, so that both see the same machine.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import NamedTuple, TypeVar
from unittest.mock import patch

import bml
from benchmarks.sharing import share_of_summed_rates
from benchmarks.yardsticks import SIZE_MULTIPLE, Program
from bml._util.checks import LOG, Every, Size
from bml._util.machine import format_bytes, usable_cores
from bml.backend.auto import Job, choose_backend, estimate_seconds
from bml.bench.memory import peak_memory, reset_peak_memory
from bml.model.model import Model, checked_model
from bml.sweeps.workers.local import run_ensemble

T = TypeVar("T")
Meter = Callable[[], float]
"""Does some work and returns its rate."""

CPU = "numba-cpu"
BUSY, CONGESTED, RELAXING = 0.35, 0.33, 0.25
_HASWELL = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+bmi,+bmi2,+fma,+lzcnt,+popcnt,+sse4.2,-avx512f",
}
_FEWEST_ROUNDS, _MOST_ROUNDS, _SECONDS_PER_ROW = 5, 101, 12.0


class Figure(NamedTuple):
    value: float
    detail: str


class Target(NamedTuple):
    workload: str
    measure: Callable[[], Figure]
    unit: str
    at_least: float | None = None
    at_most: float | None = None


def _alternate(first: Meter, second: Meter) -> tuple[float, float, float]:
    """Return the median ratio of two rates, and the median of each."""
    pairs: list[tuple[float, float]] = []
    deadline = perf_counter() + _SECONDS_PER_ROW
    while len(pairs) < (_MOST_ROUNDS if perf_counter() < deadline else _FEWEST_ROUNDS):
        pairs.append((first(), second()))
    firsts, seconds = zip(*pairs, strict=True)
    return median(a / b for a, b in pairs), median(firsts), median(seconds)


@cache
def _yardstick() -> Meter:
    dense, lattice = Program("dense", 1024), bml.random_lattice(1024, BUSY)
    return lambda: dense.advance(lattice, 2**15)[1]


@cache
def _wave(size: int) -> Meter:
    """W at the nearest size that wave.c takes, for the CPU that Numba compiles for."""
    size = max(1, round(size / SIZE_MULTIPLE)) * SIZE_MULTIPLE
    wave = Program("wave", size, os.environ.get("NUMBA_CPU_NAME", "native"))
    lattice = bml.random_lattice(size, CONGESTED)
    return lambda: wave.advance(lattice, 2**35 // lattice.size // 16 * 16)[1]


def _run(
    size: Size,
    density: float,
    steps: int,
    every: Every | None,
    threads: int = 1,
    backend: str = CPU,
    skip: float = 0.0,
    turn: float = 0.0,
) -> Meter:
    """Cell updates per second of `bml.simulate`, up to the step at which the run settles."""
    lattice = bml.random_lattice(size, density)
    simulate = partial(
        bml.simulate, lattice, every=every, threads=threads, backend=backend, skip=skip, turn=turn
    )
    simulate(min(steps, 64))

    def meter() -> float:
        began = perf_counter()
        run = simulate(steps)
        seconds = perf_counter() - began
        if every is None and run.outcome != "unsettled":
            raise RuntimeError("the run settled unseen, so its work is unknown")
        return run.model.cells * (steps if run.settled_at is None else run.settled_at) / seconds

    return meter


def _sweep(size: int, instances: int, workers: int, cycles: float = 100) -> float:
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


def _in_new_process(function: Callable[[], T], environment: dict[str, str] | None = None) -> T:
    with (
        patch.dict(os.environ, environment or {}),
        ProcessPoolExecutor(1, get_context("spawn")) as pool,
    ):
        return pool.submit(function).result()


def _against_y(size: int, density: float, cycles: int, every: Every | None) -> Figure:
    ratio, rate, y = _alternate(
        _run(size, density, Model.square(size).steps_in(cycles), every), _yardstick()
    )
    return Figure(ratio, f"{rate:.2e} updates/s; Y = {y:.2e}")


def _against_w(meter: Callable[[], Meter], size: int) -> Figure:
    ratio, rate, w = _alternate(meter(), _wave(size))
    return Figure(ratio, f"{rate:.2e} updates/s; W = {w:.2e}")


def _ensembles(size: Size, densities: list[float], instances: int) -> Meter:
    """Cell updates per second of a log-sampled `bml.sweep` on one core, until each run settles."""
    sweep = partial(bml.sweep, [size], densities, instances, every=LOG, backend=CPU, workers=1)
    points = list(sweep().points())
    steps = sum(float(p["settled_at"].fillna(p.attrs["steps"]).sum()) for p in points)

    def meter() -> float:
        began = perf_counter()
        sweep()
        return checked_model(size).cells * steps / (perf_counter() - began)

    return meter


def _first_sweep() -> Figure:
    command = [
        sys.executable,
        "-m",
        "bml",
        "sweep",
        "--size=256",
        "--density=0.15",
        "--instances=2",
    ]
    seconds = []
    with TemporaryDirectory() as folder:
        for out in "cold", "warm":
            began = perf_counter()
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            subprocess.run(
                [*command, "--out", out],
                cwd=folder,
                env=environment,
                check=True,
                capture_output=True,
            )
            seconds.append(perf_counter() - began)
    return Figure(seconds[0] - seconds[1], "both engines, and the sums")


def _compare_runs(first: Meter, second: Meter) -> Figure:
    ratio, one, other = _alternate(first, second)
    return Figure(ratio, f"{one:.2e} against {other:.2e} updates/s")


def _small_sweep() -> Figure:
    _sweep(32, 100, workers=2)
    ratio, allowed, achieved = _alternate(
        lambda: _yardstick()() / 4e11, lambda: 1 / _sweep(32, 10_000, workers=2)
    )
    return Figure(ratio, f"{1 / achieved:.2f} s against {1 / allowed:.2f} s")


def _sweep_on_two_cores() -> Figure:
    _sweep(1024, 2, workers=2)
    ratio, two, one = _alternate(lambda: 1 / _sweep(1024, 100, 2), lambda: 1 / _sweep(1024, 100, 1))
    return Figure(ratio, f"{1 / two:.2f} s against {1 / one:.2f} s")


def _run_on_two_cores(density: float, cycles: int) -> Figure:
    return _compare_runs(*(_run(4096, density, cycles * 8192, 2, threads) for threads in (2, 1)))


def _large_lattice() -> Figure:
    return _compare_runs(_run(16384, BUSY, 2048, 2), _run(4096, BUSY, 2048, 2))


def _jax_against_numpy() -> Figure:
    return _compare_runs(
        _run(1024, BUSY, 2048, 2, backend="jax"), _run(1024, BUSY, 64, 2, backend="numpy")
    )


def _auto_against_fixed(size: int) -> Figure:
    steps = Model.square(size).steps_in(100)
    return _compare_runs(*(_run(size, RELAXING, steps, 2, backend=name) for name in ("auto", CPU)))


def _auto_from_cold() -> Figure:
    job = Job(
        Model.square(1024), 3000, 100 * 2048, every=2, threads=usable_cores(), density=RELAXING
    )
    _run(64, BUSY, 64, 2)
    with TemporaryDirectory() as empty, patch.dict(os.environ, BML_CACHE_DIR=empty):
        began = perf_counter()
        name = choose_backend("auto", [job], run_ensemble).name
        choosing, working = perf_counter() - began, estimate_seconds(name, job, run_ensemble)
    detail = f"{choosing:.1f} s to choose {name}, for an estimated {working:.0f} s of work"
    return Figure(100 * choosing / working, detail)


def _run_memory(size: int = 4096) -> Figure:
    _run(1024, BUSY, 64, 2)
    lattice = bml.random_lattice(size, RELAXING)
    reset_peak_memory()
    before = peak_memory()
    run = bml.simulate(lattice, cycles=100, every=128, threads=1, backend=CPU)
    extra = peak_memory() - before - run.lattice.nbytes
    return Figure(extra / run.model.cells, f"{format_bytes(extra)} at L = {size}")


def _sweep_memory() -> Figure:
    _sweep(4096, 4, workers=2)
    return Figure(peak_memory() / 1e6, "4 instances on 2 workers")


def _command_line() -> Figure:
    command = [sys.executable, "-m", "bml", "run", "--size", "64", "--density", "0.25"]
    seconds = []
    for _ in range(6):
        began = perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        seconds.append(perf_counter() - began)
    return Figure(median(seconds[1:]), f"the first run took {seconds[0]:.2f} s")


def _one_core(what: str, size: int, at_least: float) -> tuple[str, Target]:
    workloads: dict[str, tuple[str, float, int, Every | None]] = {
        "bare": ("bare stepping, p = 0.35, first 2 cycles", BUSY, 2, None),
        "measured": ("with D at every even step, p = 0.35, first 2 cycles", BUSY, 2, 2),
        "relax": ("relaxation to free flow with D, p = 0.25", RELAXING, 100, 2),
        "log-relax": ("relaxation to free flow, log-sampled, p = 0.25", RELAXING, 100, LOG),
    }
    description, density, cycles, every = workloads[what]
    measure = partial(_against_y, size, density, cycles, every)
    return f"{what}-{size}", Target(f"{description}, L = {size}", measure, "Y", at_least)


def _congested(size: int, cycles: int, at_least: float) -> tuple[str, Target]:
    meter = partial(_run, size, CONGESTED, Model.square(size).steps_in(cycles), LOG)
    workload = f"log-sampled, p = 0.33, first {cycles} cycles, L = {size}"
    return f"log-{size}", Target(workload, partial(_against_w, meter, size), "W", at_least)


def _log_sweep(
    name: str, size: int, densities: list[float], instances: int, at_least: float | None
) -> tuple[str, Target]:
    measure = partial(_against_w, partial(_ensembles, size, densities, instances), size)
    span = " to ".join(map(str, sorted({densities[0], densities[-1]})))
    workload = f"log-sampled sweep, {instances:,} instances a point, p = {span}, L = {size}"
    return name, Target(workload, measure, "W", at_least)


def _noisy(skip: float, turn: float, at_least: float) -> tuple[str, Target]:
    meter = partial(_run, 512, 0.15, 4096, LOG, skip=skip, turn=turn)
    workload = f"log-sampled, p = 0.15, skip {skip:g}, turn {turn:g}, L = 512"
    name = f"noise-{skip:g}" + (f"-{turn:g}" if turn else "")
    return name, Target(workload, partial(_against_w, meter, 512), "W", at_least)


def _period_search(name: str, workload: str, meter: Callable[[], Meter]) -> tuple[str, Target]:
    def measure() -> Figure:
        searching = meter()

        def not_searching() -> float:
            with patch("bml.runs.periods.search.search_windows", return_value=[]):
                return searching()

        ratio, rate, _ = _alternate(searching, not_searching)
        return Figure(100 * (1 - ratio), f"{rate:.2e} updates/s")

    what = f"time spent looking for periods, {workload}"
    return f"periods-{name}", Target(what, measure, "%", at_most=5)


def _period_search_in_a_run(size: int, every: Every | None) -> tuple[str, Target]:
    meter = partial(_run, size, CONGESTED, Model.square(size).steps_in(100), every)
    return _period_search(f"{size}-{every}", f"p = 0.33, L = {size}, every={every}", meter)


def _sharing(devices: str, cards: list[float], core: float) -> Target:
    def measure() -> Figure:
        return Figure(share_of_summed_rates(cards, core), "stand-ins of known speed")

    return Target(f"a sweep on {devices}, against the sum of their rates", measure, "×", 0.9)


def _avx2_only(name: str, at_least: float | None = None) -> tuple[str, Target]:
    native = TARGETS[name]
    measure = partial(_in_new_process, native.measure, _HASWELL)
    return f"avx2-{name}", Target(f"AVX2 only: {native.workload}", measure, native.unit, at_least)


TARGETS = dict(
    [
        _one_core("bare", 1024, 0.7),
        _one_core("bare", 4096, 0.7),
        _one_core("measured", 1024, 0.4),
        _one_core("measured", 4096, 0.4),
        _one_core("measured", 1000, 0.3),
        _one_core("measured", 4093, 0.3),
        _one_core("relax", 1024, 0.8),
        _one_core("relax", 4096, 1.5),
        _congested(1024, 10, 0.75),
        _congested(4096, 2, 0.75),
        _congested(1000, 10, 0.6),
        _congested(4093, 2, 0.6),
        _log_sweep("log-ensemble-32", 32, [BUSY], 8192, 0.5),
        _log_sweep("log-ensemble-64", 64, [BUSY], 2048, 0.5),
        _log_sweep("log-ensemble-128", 128, [BUSY], 512, 0.5),
        _log_sweep("log-phase-diagram", 512, [k / 100 for k in range(30, 41)], 4, None),
        _one_core("log-relax", 1024, 2.2),
        _one_core("log-relax", 4096, 4.5),
        *(_noisy(skip, 0, 0.01) for skip in (1e-5, 0.01, 0.3)),
        _noisy(0.01, 0.1, 0.005),
        *(_period_search_in_a_run(size, e) for size in (256, 512) for e in (2, 7, LOG, None)),
        *(
            _period_search(
                f"ensemble-{size}",
                f"log-sampled sweep, p = 0.35, L = {size}",
                partial(_ensembles, size, [BUSY], 2**22 // size**2),
            )
            for size in (64, 128, 256)
        ),
    ]
) | {
    "rectangle-large": Target(
        "log-sampled, p = 0.33, first 2 cycles, 2584 × 4181",
        partial(_against_w, partial(_run, (2584, 4181), CONGESTED, 4 * 4181, LOG), 3287),
        "W",
        0.5,
    ),
    "rectangle-ensemble": Target(
        "log-sampled sweep, 512 instances, p = 0.38, 89 × 144",
        partial(_against_w, partial(_ensembles, (89, 144), [0.38], 512), 113),
        "W",
        0.25,
    ),
    "sweep-small": Target(
        "sweep of 10,000 instances at L = 32 on two cores, over the time of 4e11 updates at Y",
        _small_sweep,
        "×",
        at_most=1,
    ),
    "cores-sweep": Target(
        "a sweep of 100 instances at L = 1024, two cores against one", _sweep_on_two_cores, "×", 1.8
    ),
    "cores-measured": Target(
        "one run at L = 4096, p = 0.35, first 2 cycles, two cores against one",
        partial(_run_on_two_cores, BUSY, 2),
        "×",
        1.5,
    ),
    "cores-relax": Target(
        "one relaxation at L = 4096, p = 0.25, two cores against one",
        partial(_run_on_two_cores, RELAXING, 100),
        "×",
        1.5,
    ),
    "sharing-mixed": _sharing("a fast card, a slow card and four cores", [600, 100], 25),
    "sharing-slow-cores": _sharing(
        "two cards, and cores too slow to finish a run", [300, 300], 0.05
    ),
    "sharing-slow-card": _sharing("four cores, and a card far slower than one", [1], 100),
    "large": Target("L = 16384 against L = 4096, 2048 steps with D", _large_lattice, "×", 0.7),
    "memory-run": Target(
        "memory of a relaxation, beyond the lattices passed in and returned",
        partial(_in_new_process, _run_memory),
        "B/cell",
        at_most=1,
    ),
    "memory-sweep": Target(
        "peak memory of a sweep point at L = 4096, whole process",
        partial(_in_new_process, _sweep_memory),
        "MB",
    ),
    "startup": Target(
        "`bml run --size 64 --density 0.25`, whole process", _command_line, "s", at_most=1
    ),
    "compile": Target("what compiling adds to the first sweep", _first_sweep, "s", at_most=15),
    "auto-small": Target(
        "`auto` against `numba-cpu`, one relaxation at L = 64",
        partial(_auto_against_fixed, 64),
        "×",
        0.9,
    ),
    "auto-large": Target("the same at L = 1024", partial(_auto_against_fixed, 1024), "×", 0.9),
    "auto-cold": Target(
        "time that calibrating from an empty cache adds to 3,000 instances at L = 1024",
        _auto_from_cold,
        "%",
        at_most=10,
    ),
    "jax": Target("`jax` against `numpy` at L = 1024, with D", _jax_against_numpy, "×", 20),
}
TARGETS.update(map(_avx2_only, ["bare-1024", "measured-1024", "relax-1024", "relax-4096"]))
TARGETS.update(_avx2_only(name, 0.7) for name in ("log-1024", "log-4096"))


def _row(name: str, target: Target) -> tuple[str, ...]:
    try:
        figure = target.measure()
    except (RuntimeError, subprocess.CalledProcessError) as error:
        return name, target.workload, "", "not measured", "", str(error)
    goal, met = "", ""
    if target.at_least is not None:
        goal = f"≥ {target.at_least:g} {target.unit}"
        met = "yes" if figure.value >= target.at_least else "no"
    if target.at_most is not None:
        goal = f"≤ {target.at_most:g} {target.unit}"
        met = "yes" if figure.value <= target.at_most else "no"
    return name, target.workload, goal, f"{figure.value:.3g} {target.unit}", met, figure.detail


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.targets", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(TARGETS))
    prefixes = tuple(parser.parse_args().names) or ("",)
    for prefix in prefixes:
        if not any(name.startswith(prefix) for name in TARGETS):
            parser.error(f"no row begins with '{prefix}'; choose from {', '.join(TARGETS)}")
    print(f"{usable_cores()} cores\n")
    print("| name | workload | target | measured | met | detail |\n" + "|---" * 6 + "|")
    for name, target in TARGETS.items():
        if name.startswith(prefixes):
            print("|", " | ".join(_row(name, target)), "|", flush=True)


if __name__ == "__main__":
    main()
