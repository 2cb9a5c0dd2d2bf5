"""A benchmark, which is a table of results with the setting of their timing, and its JSON form."""

import json
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Self

import msgspec

from bml._util.commit import current_commit, output_of
from bml._util.errors import InputValueError
from bml.backend.auto.results import Result, backend_of
from bml.backend.environment import Environment, current_environment
from bml.backend.process import BackendInfo
from bml.backend.registry import SPEC
from bml.bench.levels import PLAIN, labelled
from bml.bench.workloads import BARE, COUNTED, PROBES, WORKLOADS
from bml.model.model import checked_model

FORMAT = 4

_NVIDIA_SMI = "nvidia-smi --query-gpu=name,driver_version --format=csv,noheader"
_ONLY_FOR_AUTO = "category", "date", "gave_up_after"
_SUMMARY = "framework", "level", "rule", "size", "status", "problem", "rate", "rates"


@dataclass(frozen=True)
class Benchmark:
    date: str
    environment: Environment
    threads: int
    entrants: list[BackendInfo]
    results: list[Result]
    commit: str = "unknown"
    cards: list[str] = field(default_factory=list)
    """The name of each NVIDIA card, and the version of its driver."""
    format: int = FORMAT

    @classmethod
    def here(cls, threads: int, entrants: list[BackendInfo], results: list[Result]) -> Self:
        date = datetime.now(UTC).isoformat(timespec="seconds")
        commit, cards = current_commit(), output_of(_NVIDIA_SMI).splitlines()
        return cls(date, current_environment(), threads, entrants, results, commit, cards)

    def of_backends(self) -> list[Result]:
        """Return the results of the backends themselves, which a sweep could use."""
        names = {entrant.name for entrant in self.entrants if entrant.is_backend}
        return [result for result in self.results if result.backend in names]

    def to_json(self) -> dict[str, object]:
        """Return all as JSON. Its "frameworks" repeats the rates of bare stepping by level."""
        frameworks = [
            {"backend": backend_of(result.backend)}
            | {key: getattr(result, key) for key in _SUMMARY}
            for result in self.results
            if result.workload == BARE
        ]
        results = [_row(result) for result in self.results if result.workload not in PROBES]
        peaks = [_row(result) for result in self.results if result.workload in PROBES]
        rows = {"results": results, "peaks": peaks, "frameworks": frameworks}
        return {"format": self.format} | asdict(self) | rows


def _row(result: Result) -> dict[str, object]:
    row = {key: value for key, value in asdict(result).items() if key not in _ONLY_FOR_AUTO}
    return row | {"rate": result.quartiles._asdict() if result.rates else None}


def load_benchmark(path: Path) -> tuple[Benchmark, dict[str, Any]]:
    """Read the output of `bml bench --json` in any format, and return it also as it is stored."""
    try:
        stored = json.loads(path.read_bytes())
        if not isinstance(stored, dict) or stored.get("format") not in range(1, FORMAT + 1):
            raise InputValueError(f"it is not in one of the formats 1 to {FORMAT}")
        rows = [*stored["results"], *stored.get("peaks", [])]
        if is_old := stored["format"] < FORMAT:
            rows += map(_as_a_result, stored.get("frameworks", []))
            rows = [row | {"threads": stored["threads"]} for row in rows]
        benchmark = msgspec.convert(stored | {"results": rows}, Benchmark)
        results = [_checked(result, is_old) for result in benchmark.results]
    except OSError as error:
        raise InputValueError(f"cannot read {path}: {error.strerror}") from error
    except (ValueError, LookupError, TypeError, ArithmeticError, RecursionError) as error:
        raise InputValueError(f"{path} is not the output of `bml bench --json`: {error}") from error
    return replace(benchmark, results=results), stored


def _checked(result: Result, is_old: bool) -> Result:
    """Return a stored result with the category of its job, and if it is old, with today's names."""
    if result.workload not in WORKLOADS or (result.status == "ok" and not result.rates):
        raise InputValueError(f"'{result.backend}' has no timings of a known workload")
    result.category = WORKLOADS[result.workload].job(result.model, result.threads).category
    if result.rule:
        result.category = result.category._replace(kind=result.rule, relaxing=False)
    if result.backend == "textbook" and is_old:
        result.backend = "numba-cpu/plain"
    return labelled(result) if is_old else result


def _as_a_result(row: dict[str, Any]) -> dict[str, Any]:
    """Convert a row of format 3, whose "packed" and "tuned" both counted moves in a backend."""
    updates = max(1, checked_model(row["size"]).cells * row["steps"])
    plan = {"instances": 1, "updates": updates, "whole": True}
    sample = {"transfer_seconds": 0, "peak_bytes": row["peak_bytes"]}
    samples = [sample | {"seconds": updates / rate} for rate in row["rates"]]
    upgraded = row | {"workload": COUNTED, "plan": row | plan, "samples": samples}
    if row["level"] != PLAIN or row["rule"]:
        return upgraded
    name = "numpy-arrays" if row["backend"] == SPEC else row["backend"]
    return upgraded | {"workload": BARE, "backend": f"{name}/{PLAIN}"}
