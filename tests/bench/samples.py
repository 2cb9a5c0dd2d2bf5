"""Made-up results with known figures, and an effort that tests can afford."""

from bml.backend.environment import current_environment
from bml.bench.results import BackendInfo, Benchmark, Plan, Result, TimedRun
from bml.bench.workloads import Effort

BRIEF = Effort((16,), samples=3, sample_seconds=0.003, patience=0, timeout=120, limit=600)


def plan(steps=100, digest="same"):
    return Plan(1, steps, updates=10**9, whole=True, compile_seconds=0.0, digest=digest)


def made_up(rates, threads=1, start_seconds=0.0):
    """`rates` maps (backend, workload, size) to a rate, or to a status other than "ok"."""
    results = [
        Result(*key, status=rate, problem="trouble")
        if isinstance(rate, str)
        else Result(*key, plan=plan(), samples=[TimedRun(1e9 / rate, 0.001, 10**8)] * 3)
        for key, rate in rates.items()
    ]
    entrants = [
        BackendInfo(name, "CPU", start_seconds, is_backend=name != "textbook")
        for name in dict.fromkeys(key[0] for key in rates)
    ]
    return Benchmark("2026-01-01T00:00:00+00:00", current_environment(), threads, entrants, results)
