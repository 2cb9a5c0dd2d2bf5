"""What a benchmark found, and its form as JSON."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from bml.bench.environment import Environment
from bml.bench.records import from_json
from bml.bench.workloads import WORKLOADS

FORMAT = 1


@dataclass(frozen=True)
class Entrant:
    """A backend, or a program to compare with. It is timed unless there is a `problem`."""

    name: str
    device: str = ""
    start_seconds: float = 0.0
    """To import it, open the device and pass the self-test."""
    problem: str = ""
    is_backend: bool = True


@dataclass(frozen=True)
class Plan:
    """The run that each sample repeats."""

    instances: int
    steps: int
    updates: int
    """Cell updates, up to the step at which each instance settled."""
    whole: bool
    """False if it was cut short to save time."""
    compile_seconds: float
    digest: str
    """Of the last lattice of instance 0."""


@dataclass(frozen=True)
class Sample:
    seconds: float
    transfer_seconds: float
    peak_bytes: int | None


class Quartiles(NamedTuple):
    lower: float
    median: float
    upper: float


@dataclass
class Result:
    backend: str
    workload: str
    size: int
    status: Literal["ok", "wrong", "disputed", "failed", "skipped"] = "ok"
    problem: str = ""
    plan: Plan | None = None
    samples: list[Sample] = field(default_factory=list)

    @property
    def rate(self) -> Quartiles:
        """Cell updates per second. Only a result that is "ok" has one."""
        assert self.plan is not None
        rates = [self.plan.updates / sample.seconds for sample in self.samples]
        return Quartiles(*np.quantile(rates, [0.25, 0.5, 0.75]).tolist())

    @property
    def transfer_seconds(self) -> float:
        return float(np.median([sample.transfer_seconds for sample in self.samples]))

    @property
    def peak_bytes(self) -> int | None:
        return max((s.peak_bytes for s in self.samples if s.peak_bytes is not None), default=None)


@dataclass(frozen=True)
class Benchmark:
    date: str
    environment: Environment
    threads: int
    entrants: list[Entrant]
    results: list[Result]

    def to_json(self) -> dict[str, object]:
        results = [
            asdict(result) | {"rate": result.rate._asdict() if result.status == "ok" else None}
            for result in self.results
        ]
        return {"format": FORMAT, **asdict(self), "results": results}


def load_benchmark(path: Path) -> Benchmark:
    """Read what `bml bench --json` printed."""
    try:
        stored = json.loads(path.read_bytes())
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise ValueError(f"it is not in format {FORMAT}")
        benchmark = from_json(Benchmark, stored)
        for result in benchmark.results:
            _check(result, [entrant.name for entrant in benchmark.entrants])
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not the output of `bml bench --json`: {error}") from error
    return benchmark


def _check(result: Result, names: list[str]) -> None:
    if result.workload not in WORKLOADS or result.backend not in names or not result.size:
        raise ValueError(f"'{result.backend}' on '{result.workload}' is not a known case")
    timed = result.samples and all(sample.seconds for sample in result.samples)
    if result.status == "ok" and not (timed and result.plan and result.plan.updates):
        raise ValueError(f"a result of '{result.backend}' has no timings")
