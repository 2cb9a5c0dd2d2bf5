"""What a benchmark found, and its form as JSON."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

import msgspec
import numpy as np

from bml._util.errors import InputValueError
from bml.backend.environment import Environment
from bml.backend.process import BackendInfo
from bml.bench.workloads import WORKLOADS
from bml.model.model import Model, checked_model

FORMATS = (1, 2)
"""Format 2 is written only if there are rectangles, whose sizes are pairs."""

_Positive = Annotated[float, msgspec.Meta(gt=0, lt=1e30)]
_Seconds = Annotated[float, msgspec.Meta(ge=0, lt=1e30)]
_Count = Annotated[int, msgspec.Meta(ge=0, le=2**62)]


@dataclass(frozen=True)
class Plan:
    """The run that each sample repeats."""

    instances: int
    steps: int
    updates: _Count
    """Cell updates, up to the step at which each instance settled."""
    whole: bool
    """False if it was cut short to save time."""
    compile_seconds: _Seconds
    digest: str
    """Of the last lattice of instance 0."""


@dataclass(frozen=True)
class TimedRun:
    seconds: _Positive
    transfer_seconds: _Seconds
    peak_bytes: _Count | None


class Quartiles(NamedTuple):
    lower: float
    median: float
    upper: float


@dataclass
class Result:
    backend: str
    workload: str
    size: int | tuple[int, int]
    status: Literal["ok", "wrong", "disputed", "failed", "skipped"] = "ok"
    problem: str = ""
    plan: Plan | None = None
    samples: list[TimedRun] = field(default_factory=list)

    @property
    def model(self) -> Model:
        return checked_model(self.size)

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
    entrants: list[BackendInfo]
    results: list[Result]

    def to_json(self) -> dict[str, object]:
        results = [
            asdict(result) | {"rate": result.rate._asdict() if result.status == "ok" else None}
            for result in self.results
        ]
        has_rectangles = any(not result.model.is_square for result in self.results)
        return {"format": FORMATS[has_rectangles], **asdict(self), "results": results}


def load_benchmark(path: Path) -> Benchmark:
    """Read what `bml bench --json` printed."""
    try:
        stored = json.loads(path.read_bytes())
        if not isinstance(stored, dict) or stored.get("format") not in FORMATS:
            raise InputValueError("it is not in format {} or {}".format(*FORMATS))
        benchmark = msgspec.convert(stored, Benchmark)
        for result in benchmark.results:
            _check(result, [entrant.name for entrant in benchmark.entrants])
    except OSError as error:
        raise InputValueError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise InputValueError(f"{path} is not the output of `bml bench --json`: {error}") from error
    return benchmark


def _check(result: Result, names: list[str]) -> None:
    checked_model(result.size)
    if result.workload not in WORKLOADS or result.backend not in names:
        raise InputValueError(f"'{result.backend}' on '{result.workload}' is not a known case")
    if result.status == "ok" and not (result.samples and result.plan and result.plan.updates):
        raise InputValueError(f"a result of '{result.backend}' has no timings")
