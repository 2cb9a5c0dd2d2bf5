"""Runs a whole benchmark: every case on every backend, interleaved and within a time limit."""

import random
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from time import monotonic
from typing import Protocol, TypeVar

from bml._util.checks import Size
from bml.backend.auto import timing_cache
from bml.backend.auto.timings import Timing
from bml.backend.contract import BackendError
from bml.backend.environment import current_environment
from bml.backend.process import BackendInfo, OutOfTimeError, WrongResultError
from bml.bench.results import Benchmark, Plan, Result, TimedRun
from bml.bench.workloads import WORKLOADS, Effort
from bml.model.model import checked_model

T = TypeVar("T")

_START_TIMEOUT = 180
_FEWEST_SAMPLES = 3
_LONG_SAMPLE = 5
"""In units of the time that a sample should take."""
_SHORT_RUNS_AFTER = 0.7
"""The part of the time limit after which no run is given longer in order to be timed whole."""


class Implementation(Protocol):
    """Something to time. Its methods raise `BackendError` if they fail."""

    name: str

    def start(self, timeout: float) -> BackendInfo: ...

    def prepare(
        self, workload: str, size: Size, threads: int, effort: Effort, timeout: float
    ) -> Plan | None:
        """Make ready and check a case; return None if it cannot do that case at all."""

    def time(self, timeout: float) -> TimedRun: ...

    def close(self) -> None: ...


def all_cases(sizes: Sequence[Size]) -> list[tuple[str, Size]]:
    return [
        (name, size)
        for size in sorted(set(sizes), key=checked_model)
        for name, workload in WORKLOADS.items()
        if isinstance(size, tuple) or size in workload.sizes
    ]


def default_cases(effort: Effort) -> list[tuple[str, Size]]:
    return [*all_cases(effort.sizes), *(("measured", shape) for shape in effort.rectangles)]


def run_benchmark(
    implementations: Sequence[Implementation],
    cases: Sequence[tuple[str, Size]],
    threads: int,
    effort: Effort,
    progress: Callable[[float, float], object] = lambda done, total: None,
) -> Benchmark:
    """Time each `(workload, size)` of `cases`. The implementations are closed afterwards."""
    date = datetime.now(UTC).isoformat(timespec="seconds")
    results = []
    with ExitStack() as stack:
        entrants = [_start(stack.enter_context(closing(each))) for each in implementations]
        running = [each for each, e in zip(implementations, entrants, strict=True) if not e.problem]
        limit = effort.limit * max(1, len(cases) / len(default_cases(effort)))
        # The baselines in benchmarks/ do not take their time from the backends.
        limit *= max(
            1, len(running) / max(1, sum(e.is_backend and not e.problem for e in entrants))
        )
        began = monotonic()
        for done, case in enumerate(cases):
            progress(done, len(cases))
            if monotonic() > began + _SHORT_RUNS_AFTER * limit:
                effort = replace(effort, patience=0)
            results += _run_case(running, *case, threads, effort, began + limit)
    return Benchmark(date, current_environment(), threads, entrants, results)


def _start(implementation: Implementation) -> BackendInfo:
    try:
        return implementation.start(_START_TIMEOUT)
    except BackendError as error:
        return BackendInfo(implementation.name, problem=str(error))


def teach_auto(benchmark: Benchmark) -> None:
    """Keep the results of a benchmark that has just run here, for "auto" to choose by."""
    backends = {entrant.name: entrant for entrant in benchmark.entrants if entrant.is_backend}
    timing_cache().add(
        Timing(
            result.backend,
            WORKLOADS[result.workload].job(result.size, benchmark.threads).category,
            result.rate.median if result.status == "ok" else 0.0,
            backends[result.backend].device,
            backends[result.backend].start_seconds,
            wrong=result.status == "wrong",
        )
        for result in benchmark.results
        if result.backend in backends and result.status != "skipped"
    )


def _run_case(
    implementations: list[Implementation],
    workload: str,
    size: Size,
    threads: int,
    effort: Effort,
    deadline: float,
) -> list[Result]:
    def attempt(result: Result, action: Callable[[float], T]) -> T | None:
        """Call `action` with the seconds that it may take, and note in `result` what goes wrong."""
        timeout = min(effort.timeout, deadline - monotonic())
        try:
            if timeout <= 0:
                raise OutOfTimeError
            return action(timeout)
        except BackendError as error:
            if not isinstance(error, OutOfTimeError) or timeout == effort.timeout:
                result.status = "wrong" if isinstance(error, WrongResultError) else "failed"
                result.problem = str(error)
            elif len(result.samples) < _FEWEST_SAMPLES:
                result.status, result.problem = "skipped", "the benchmark's time was up"
            return None

    results = {each: Result(each.name, workload, size) for each in implementations}
    for each, result in results.items():
        result.plan = attempt(result, partial(each.prepare, workload, size, threads, effort))
    _cross_check(list(results.values()))
    for turn in range(effort.samples):
        for each, result in random.Random(turn).sample(list(results.items()), len(results)):
            runs, long = result.samples, _LONG_SAMPLE * effort.sample_seconds
            has_enough = len(runs) >= _FEWEST_SAMPLES and runs[-1].seconds > long
            is_due = result.plan and result.status == "ok" and not has_enough
            if is_due and (run := attempt(result, each.time)):
                runs.append(run)
    return [result for result in results.values() if result.plan or result.problem]


def _cross_check(results: list[Result]) -> None:
    """Runs of one length must end in one lattice. Without a majority, none of them counts."""
    plans = [(result, result.plan) for result in results if result.plan]
    for result, plan in plans:
        peers = [(other.backend, its.digest) for other, its in plans if its.steps == plan.steps]
        if 2 * Counter(digest for _, digest in peers)[plan.digest] <= len(peers):
            others = ", ".join(name for name, digest in peers if digest != plan.digest)
            result.status, result.problem = "disputed", f"its last lattice differs from {others}"
