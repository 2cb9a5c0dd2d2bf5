"""Checks and times the GPU of this machine in short parts, and writes a report to publish.

The report holds only listed facts, as an error message may hold paths, host names or tokens.
"""

import glob
import json
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from time import monotonic

import msgspec

from bml._util.atomic import atomic_path
from bml._util.machine import default_cores
from bml.backend.contract import Backend, BackendError
from bml.backend.environment import PACKAGES
from bml.backend.process import BackendProcess
from bml.bench.benchmark import Benchmark, load_benchmark
from bml.bench.sections import conclusions, details
from bml.bench.session import all_trials, run_benchmark
from bml.bench.tables import Table
from bml.bench.workloads import FRAMEWORK_SIZES, QUICK
from bml.conformance import suite
from bml.conformance.report import Report

log = logging.getLogger("bml")

GPU_BACKENDS = "cupy", "numba-cuda", "jax:gpu", "cupy-arrays"
CPU_BACKENDS = "numba-cpu", "numpy-arrays"

_WINDS_UP_AFTER, _LONGEST_PART = 360.0, 450.0
_FACTS = re.compile(
    r"\b(?:(?:CUDA|NVRTC|NVVM)_ERROR_[A-Z_]{1,50}|cudaError[A-Za-z]{1,50}|RESOURCE_EXHAUSTED"
    r"|differs from the spec at L = \d+|exit status \d+|Segmentation fault|lack of memory"
    r"|no answer|the time was up|no NVIDIA driver|"
    r"(?:Runtime|Value|Type|Memory|OS|Import|ModuleNotFound|Attribute)Error)\b"
)


@dataclass
class Survey:
    """What has been done so far. It is stored with the benchmark, so that a survey can go on."""

    request: str
    to_check: dict[str, list[str]]
    """The patterns of the conformance cases left for each backend, where none means all."""
    to_time: list[str]
    checks: list[str] = field(default_factory=list)
    has_failed: bool = False

    @property
    def is_finished(self) -> bool:
        return not (self.to_check or self.to_time)


def survey(
    path: Path, backends: Sequence[str], cases: Sequence[str], minutes: float, parts: int
) -> Survey:
    """Take at most `parts` parts of a survey, and write `path` and a JSON file beside it."""
    found, stored = Benchmark.here(default_cores(), [], []), Path(f"{path}.json")
    timed = [*backends] or [*GPU_BACKENDS, *CPU_BACKENDS]
    request = f"{found.commit} {timed} {cases}"
    state = Survey(request, {name: [*cases] for name in backends or GPU_BACKENDS}, [*timed])
    if stored.exists():
        earlier, data = load_benchmark(stored)
        left = msgspec.convert(data.get("survey"), Survey | None)
        if left and left.request == request and not left.is_finished:
            found, state = earlier, left
    path.parent.mkdir(parents=True, exist_ok=True)
    for part in range(parts + 1):
        for file, text in (
            (stored, json.dumps(found.to_json() | {"survey": vars(state)})),
            (path, "\n\n".join(_markdown(found, state))),
        ):
            with atomic_path(file) as new:
                new.write_text(text, encoding="utf-8")
        if part == parts or state.is_finished:
            break
        if state.to_check:
            _check_some(state)
        else:
            found = _with_timings(found, state, min(60 * minutes / len(timed), _LONGEST_PART))
    return state


def _check_some(state: Survey) -> None:
    log.info("Checking %s", name := next(iter(state.to_check)))
    checking = partial(_conformance, name, state.to_check.pop(name))
    try:
        with closing(BackendProcess(name, default_cores())) as process:
            report = process.call(checking, _LONGEST_PART)
        state.checks.append(f"{name}: {report.count('pass')} cases passed.")
        faults = [f"{x.case}: {_facts(x.failure)}" for x in report.results if x.verdict == "fail"]
        if report.unreached:
            state.to_check[name] = list(map(glob.escape, report.unreached))
    except BackendError as error:
        faults = [_facts(str(error))]
    if faults:
        state.checks.append(f"**{name} failed**, and is not timed: {'; '.join(faults[:20])}")
        state.to_time, state.has_failed = [x for x in state.to_time if x != name], True


def _conformance(name: str, cases: list[str], backend: Backend) -> Report:
    began = monotonic()

    def stop_in_time(done: int, total: int) -> None:
        if done and monotonic() > began + _WINDS_UP_AFTER:
            raise KeyboardInterrupt  # The report then names the cases that are left.

    return suite.check([name], case_patterns=cases, on_progress=stop_in_time)


def _with_timings(found: Benchmark, state: Survey, seconds: float) -> Benchmark:
    log.info("Timing %s", name := state.to_time.pop(0))
    new = run_benchmark(
        all_trials([name], FRAMEWORK_SIZES, found.threads), QUICK._replace(limit=seconds)
    )
    state.has_failed |= any(result.status not in ("ok", "skipped") for result in new.results)
    results = [replace(result, problem=_facts(result.problem)) for result in new.results]
    entrants = [replace(entrant, problem=_facts(entrant.problem)) for entrant in new.entrants]
    return replace(found, results=found.results + results, entrants=found.entrants + entrants)


@cache  # So that each message is logged once.
def _facts(message: str) -> str:
    """Log a message in full, and return what may be published of it."""
    if not message:
        return ""
    log.info("%s", message)
    return ", ".join(sorted(set(_FACTS.findall(message)))) or "see the terminal"


def _markdown(found: Benchmark, state: Survey) -> Iterator[str]:
    yield "# bml-traffic on a card"
    yield "Something failed." if state.has_failed else "Nothing failed."
    if not state.is_finished:
        yield "**The report is unfinished.**"
    for title, notes, columns, rows in (
        Table("Conformance", state.checks),
        *conclusions("this machine", found),
        *details({"this machine": _published(found)}),
    ):
        yield f"## {title}"
        if rows:
            yield "\n".join(
                f"| {' | '.join(x)} |" for x in [columns, ["---"] * len(columns), *rows]
            )
        yield from notes


def _published(found: Benchmark) -> Benchmark:
    """Return a benchmark without the text that a user, a plug-in or a private build chose."""
    versions = {
        k: x.partition("+")[0] for k, x in found.environment.versions.items() if k in PACKAGES
    }
    settings = dict.fromkeys(found.environment.settings, "set")
    environment = replace(found.environment, versions=versions, settings=settings)
    return replace(found, environment=environment, entrants=[])
