"""What was found, and its form as Markdown."""

from dataclasses import dataclass, field, replace

from bml.backend.environment import Environment
from bml.bench.framework_report import conclusions, framework_table
from bml.bench.results import Benchmark
from bml.conformance.report import Report
from tools.card.failures import Failure, failure_of
from tools.card.measuring import ClockedCard, Rate, Speeds
from tools.card.workloads import COUNTED_BACKEND, Workload

_MOCK_NAME = "Mock "
_LOGIC_PER_CLOCK, _WORD_BITS = 64, 32
_VERSIONS = (
    *("python", "bml-traffic", "numpy", "numba", "numba-cuda", "jaxlib", "nvidia-driver"),
    *("cupy", "cupy-cuda12x", "cupy-cuda13x"),
)
_LONGEST_FAILURE, _ALL_FAILURES = 2500, 15_000
"""In characters. GitHub takes 65,536 in an issue."""


@dataclass
class Findings:
    environment: Environment
    commit: str
    cards: list[ClockedCard] = field(default_factory=list)
    rows: list[tuple[str, str]] = field(default_factory=list)
    """The name and the result of each check."""
    speeds: list[tuple[str, Workload, Speeds | str]] = field(default_factory=list)
    frameworks: Benchmark | None = None
    failures: list[str] = field(default_factory=list)
    is_finished: bool = False

    def failed(self, failure: Failure) -> str:
        """Keep its facts, once however often they occur, and return a reference to them."""
        if failure.facts not in self.failures:
            self.failures.append(failure.facts)
        reference = f"failure {self.failures.index(failure.facts) + 1}"
        print(f"In full, {reference} is: {failure.details or failure.facts}", flush=True)
        return f"**{reference}**"

    def conformed(self, report: Report) -> str:
        totals = report.count("pass"), report.count("fail"), report.count("skip")
        summary = "{} passed, {} failed, {} skipped".format(*totals)
        if not (problems := report.problems()):
            return summary
        cases = [
            f"{each.case} {'crashed' if each.is_crash else 'differs'}"
            for each in report.results
            if each.verdict == "fail"
        ]
        what = "\n".join(cases) or "Its cases were not all compared."
        failure = failure_of(what, "\n".join(problems))
        return f"{summary}: {self.failed(failure)}"


def markdown(found: Findings) -> str:
    verdict = "Something failed." if found.failures else "Nothing failed."
    parts = ["# bml-traffic on a card", verdict]
    if not found.is_finished:
        parts.append("**The report is unfinished.**")
    if any(each.card.name.startswith(_MOCK_NAME) for each in found.cards):
        parts.append("**This is the mock driver and not a card, so its timings mean nothing.**")
    parts += [
        "\n".join(f"- {line}" for line in _machine(found)),
        "## Checks",
        _table(["check", "result"], [list(row) for row in found.rows]),
    ]
    if found.speeds:
        parts += ["## Speeds", _SPEEDS, _table(_COLUMNS, [_speed(found, *x) for x in found.speeds])]
    if found.frameworks:
        timed = [replace(row, problem=row.status) for row in found.frameworks.frameworks]
        frameworks = replace(found.frameworks, frameworks=timed)
        title, columns, rows, notes = framework_table(frameworks)
        parts += [f"## {title}", *conclusions(frameworks), _table(columns, rows), *notes]
    for number, text in enumerate(found.failures, 1):
        most = min(_LONGEST_FAILURE, _ALL_FAILURES // len(found.failures))
        parts += [f"## Failure {number}", f"````text\n{_shortened(text, most)}\n````"]
    return "\n\n".join(parts) + "\n"


_COLUMNS = ["backend", "work", "check, s", "batch", "sweep", "instructions", "limit"]
_SPEEDS = (
    "`batch` and `sweep` are measured once each, in cell updates per second, and * marks a run "
    "cut short. `batch` steps and samples one full batch. `sweep` also draws, sums and drops "
    "settled lattices. `instructions` is the compiler's count for 32 updates on sm_89. `limit` is "
    f"the rate that this count allows at {_LOGIC_PER_CLOCK} instructions for each multiprocessor "
    "and clock; it is not a measurement."
)


def _machine(found: Findings) -> list[str]:
    cards = [
        f"CUDA device {card.number}: {card.name}, sm_{card.capability[0]}{card.capability[1]}, "
        f"{card.multiprocessors} multiprocessors, "
        + (f"{hertz / 1e6:.0f} MHz" if hertz else "clock unknown")
        + f", driver for CUDA {cuda[0]}.{cuda[1]}"
        for card, hertz, cuda in found.cards
    ]
    environment = found.environment
    # What follows a plus sign in a version is chosen by whoever built the package.
    versions = [
        f"{k} {x.partition('+')[0]}" for k, x in environment.versions.items() if k in _VERSIONS
    ]
    return [
        *(cards or ["No NVIDIA card was found."]),
        f"Machine: {environment.hardware}",
        f"Versions: {', '.join([environment.system, *versions])}",
        f"Variables that are set: {', '.join(environment.settings) or 'none'}",
        f"Commit: {found.commit}",
    ]


def _speed(found: Findings, name: str, workload: Workload, speeds: Speeds | str) -> list[str]:
    count = workload.instructions if name.partition(":")[0] == COUNTED_BACKEND else None
    counted = f"{count:.3g}" if count else "not counted"
    if isinstance(speeds, str):
        return [name, str(workload), "", speeds, "", counted, ""]
    limit = ""
    for card, hertz, _ in found.cards:
        if count and hertz and f"(CUDA device {card.number})" in speeds.device:
            limit = f"{card.multiprocessors * hertz * _LOGIC_PER_CLOCK * _WORD_BITS / count:.2e}"
    rates = _rate(speeds.batch), _rate(speeds.sweep)
    return [name, str(workload), f"{speeds.check_seconds:.1f}", *rates, counted, limit]


def _rate(rate: Rate) -> str:
    return f"{rate.updates_per_second:.2e}" + "*" * (not rate.is_whole)


def _table(columns: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [columns, ["---"] * len(columns), *rows])


def _shortened(text: str, most: int) -> str:
    """Cut out the middle of a long text, as its codes stand at the end."""
    text = text.strip()
    return text if len(text) <= most else f"{text[: most // 2]}\n[…]\n{text[-(most // 2) :]}"
