"""Turns a backend name, which may be "auto", into the backend for a job."""

import functools
from pathlib import Path
from typing import TYPE_CHECKING

from bml.auto.cache import Cache, Timing
from bml.auto.chooser import Choice, Chooser
from bml.auto.kind import Kind
from bml.bench.job import Job
from bml.machine import cache_dir
from bml.registry import AUTO, get_backend

if TYPE_CHECKING:
    from bml.bench.results import Benchmark

__all__ = ["Choice", "Job", "choose_backend", "estimate_seconds", "learn_from"]


def choose_backend(name: str, job: Job) -> Choice:
    if name != AUTO:
        return Choice(name, get_backend(name), "asked for by name")
    return _chooser(cache_dir()).choose(job)


def estimate_seconds(name: str, job: Job) -> float:
    """How long a job is likely to take. A backend not yet timed on its kind is timed now."""
    return _chooser(cache_dir()).estimate_seconds(choose_backend(name, job).name, job)


def learn_from(benchmark: "Benchmark") -> None:
    """Keep the results of a benchmark that has just run here, for "auto" to choose by."""
    from bml.bench.workloads import WORKLOADS

    backends = {entrant.name: entrant for entrant in benchmark.entrants if entrant.is_backend}
    _chooser(cache_dir()).cache.add(
        Timing(
            result.backend,
            Kind.of(WORKLOADS[result.workload].job(result.size, benchmark.threads)),
            result.rate.median if result.status == "ok" else 0.0,
            backends[result.backend].device,
            backends[result.backend].start_seconds,
            wrong=result.status == "wrong",
        )
        for result in benchmark.results
        if result.backend in backends and result.status != "skipped"
    )


@functools.cache
def _chooser(folder: Path) -> Chooser:
    return Chooser(Cache(folder / "timings"))
