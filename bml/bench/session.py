"""Runs a whole benchmark: every case on every contender, interleaved and within a time limit."""

import random
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from time import monotonic
from typing import Protocol

from bml.bench.environment import current_environment
from bml.bench.process import OutOfTimeError
from bml.bench.results import Benchmark, Entrant, Plan, Result, Sample
from bml.bench.verify import WrongResultError
from bml.bench.workloads import WORKLOADS, Effort
from bml.contract import BackendError

_START_TIMEOUT = 180
_FEWEST_SAMPLES = 3
_LONG_SAMPLE = 5
"""In units of the time that a sample should take."""
_THRIFT_AFTER = 0.7
"""The part of its share of the time after which a contender gets only short runs."""


class Contender(Protocol):
    """Something to time. Its methods raise `BackendError` if they fail."""

    name: str

    def start(self, timeout: float) -> Entrant: ...

    def prepare(
        self, workload: str, size: int, threads: int, effort: Effort, timeout: float
    ) -> Plan | None:
        """Make ready and check a case; return None if it cannot do that case at all."""

    def sample(self, timeout: float) -> Sample: ...

    def close(self) -> None: ...


def all_cases(sizes: Sequence[int]) -> list[tuple[str, int]]:
    return [(workload, size) for size in sorted(set(sizes)) for workload in WORKLOADS]


def run_benchmark(
    contenders: Sequence[Contender],
    cases: Sequence[tuple[str, int]],
    threads: int,
    effort: Effort,
    progress: Callable[[float, float], object] = lambda done, total: None,
) -> Benchmark:
    """Time each `(workload, size)` of `cases`. The contenders are closed afterwards."""
    date = datetime.now(UTC).isoformat(timespec="seconds")
    results = []
    with ExitStack() as stack:
        entrants = [_start(stack.enter_context(closing(each))) for each in contenders]
        running = [each for each, e in zip(contenders, entrants, strict=True) if not e.problem]
        limit = effort.limit * max(1, len(cases) / len(all_cases(effort.sizes)))
        session = _Session(running, threads, effort, limit)
        for done, (workload, size) in enumerate(cases):
            progress(done, len(cases))
            results += session.run_case(workload, size)
    return Benchmark(date, current_environment(), threads, entrants, results)


def _start(contender: Contender) -> Entrant:
    try:
        entrant = contender.start(_START_TIMEOUT)
    except BackendError as error:
        entrant = Entrant(contender.name, problem=str(error))
    if entrant.problem:
        contender.close()
    return entrant


class _Session:
    def __init__(
        self, contenders: list[Contender], threads: int, effort: Effort, limit: float
    ) -> None:
        self._contenders, self._threads, self._effort = contenders, threads, effort
        self._deadline = monotonic() + limit
        self._share = limit / max(1, len(contenders))
        self._spent: defaultdict[str, float] = defaultdict(float)
        self._shuffler = random.Random(0)

    def run_case(self, workload: str, size: int) -> list[Result]:
        pairs = []
        for contender in self._contenders:
            result, effort = Result(contender.name, workload, size), self._effort
            if self._spent[contender.name] > _THRIFT_AFTER * self._share:
                effort = replace(effort, patience=0)
            with self._turn(result) as timeout:
                if timeout:
                    result.plan = contender.prepare(workload, size, self._threads, effort, timeout)
                    if result.plan is None:
                        continue
            pairs.append((contender, result))
        _cross_check([result for _, result in pairs])

        for _ in range(self._effort.samples):
            for contender, result in self._shuffler.sample(pairs, len(pairs)):
                if self._wants_sample(result):
                    with self._turn(result) as timeout:
                        if timeout:
                            result.samples.append(contender.sample(timeout))
        return [result for _, result in pairs]

    def _wants_sample(self, result: Result) -> bool:
        enough = len(result.samples) >= _FEWEST_SAMPLES and (
            result.samples[-1].seconds > _LONG_SAMPLE * self._effort.sample_seconds
        )
        return result.status == "ok" and not enough

    @contextmanager
    def _turn(self, result: Result) -> Iterator[float]:
        """Yield the seconds that a contender may take, and note in `result` what goes wrong."""
        began = monotonic()
        timeout = max(0.0, min(self._effort.timeout, self._deadline - began))
        try:
            yield timeout
            if not timeout:
                raise OutOfTimeError
        except BackendError as error:
            if isinstance(error, OutOfTimeError) and timeout < self._effort.timeout:
                if len(result.samples) < _FEWEST_SAMPLES:
                    result.status, result.problem = "skipped", "the benchmark's time was up"
            else:
                result.status = "wrong" if isinstance(error, WrongResultError) else "failed"
                result.problem = str(error)
        finally:
            self._spent[result.backend] += monotonic() - began


def _cross_check(results: list[Result]) -> None:
    """Runs of one length must end in one lattice. Without a majority, none of them counts."""
    plans = [(result, result.plan) for result in results if result.plan]
    for result, plan in plans:
        peers = [(other.backend, its.digest) for other, its in plans if its.steps == plan.steps]
        if 2 * Counter(digest for _, digest in peers)[plan.digest] <= len(peers):
            others = ", ".join(name for name, digest in peers if digest != plan.digest)
            result.status, result.problem = "disputed", f"its last lattice differs from {others}"
