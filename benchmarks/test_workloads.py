"""The workloads of `bml bench` as pytest-benchmark cases.

Timing one test after another could not interleave the backends or give each a process. So one
session times all the selected cases, and each test hands its raw samples to pytest-benchmark.

Runs differ in length between backends and between days, so the times reported are for 1e9 cell
updates. The OPS column is then the rate in units of 1e9 updates per second.
"""

from dataclasses import asdict

import pytest

from benchmarks.rivals import YARDSTICKS, Yardstick, rivals
from bml._util.machine import usable_cores
from bml.backend.registry import usual_backend_names
from bml.bench.prepared import TimedBackend
from bml.bench.session import default_cases, run_benchmark
from bml.bench.workloads import FULL, QUICK
from bml.model.model import checked_model, size_text

UPDATES_PER_OPERATION = 1e9


class ReplayClock:
    """A timer for pytest-benchmark that moves on by times measured elsewhere."""

    def __init__(self):
        self._now = 0.0

    def read(self):
        return self._now

    def advance(self, durations):
        self._now += next(durations, 0.0)


CLOCK = ReplayClock()


def implementations():
    return [*map(TimedBackend, usual_backend_names()), *rivals()]


def effort(config):
    return QUICK if config.getoption("--quick") else FULL


def label(size):
    return size_text(checked_model(size))


def pytest_generate_tests(metafunc):
    names = [implementation.name for implementation in implementations()]
    cases = [
        pytest.param(workload, size, name, id=f"{workload}-L{label(size)}-{name}")
        for workload, size in default_cases(effort(metafunc.config))
        for name in names
        if name not in YARDSTICKS or Yardstick.can_do(workload, size)
        if name != "textbook" or workload == "bare"
    ]
    metafunc.parametrize(("workload", "size", "name"), cases)


@pytest.fixture(scope="module")
def session(request):
    chosen = [item.callspec.params for item in request.session.items if item.path == request.path]
    cases = list(dict.fromkeys((params["workload"], params["size"]) for params in chosen))
    names = {params["name"] for params in chosen}
    wanted = [
        implementation for implementation in implementations() if implementation.name in names
    ]
    return run_benchmark(wanted, cases, usable_cores(), effort(request.config))


@pytest.mark.benchmark(timer=CLOCK.read, warmup=False)
def test_workload(benchmark, session, workload, size, name):
    entrant = next(entrant for entrant in session.entrants if entrant.name == name)
    if entrant.problem:
        pytest.skip(f"{name}: {entrant.problem}")
    [result] = (
        r for r in session.results if (r.workload, r.size, r.backend) == (workload, size, name)
    )
    if result.status == "skipped":
        pytest.skip(result.problem)
    assert result.status == "ok", result.problem

    benchmark.group = f"{workload}, L = {label(size):>4}: time for 1e9 cell updates"
    benchmark.extra_info.update(
        **asdict(result),
        rate=result.rate._asdict(),
        device=entrant.device,
        threads=session.threads,
        environment=asdict(session.environment),
    )
    scale = UPDATES_PER_OPERATION / result.plan.updates
    durations = iter([sample.seconds * scale for sample in result.samples])
    benchmark.pedantic(CLOCK.advance, [durations], rounds=len(result.samples))
