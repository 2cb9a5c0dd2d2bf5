"""Results in words and tables, the same for the terminal and for the HTML report."""

from collections.abc import Iterator, Mapping
from itertools import groupby
from typing import NamedTuple

from bml._util.machine import format_bytes
from bml.bench.results import Benchmark, Result
from bml.bench.workloads import WORKLOADS
from bml.model.model import Model, size_text

_NONE, _CUT_SHORT = "-", "*"


class Table(NamedTuple):
    title: str
    columns: list[str]
    rows: list[list[str]]
    notes: list[str]


def setting(benchmark: Benchmark) -> list[str]:
    """What the results were measured on."""
    lines = [
        f"Hardware: {benchmark.environment.hardware}",
        f"Software: {benchmark.environment.software}",
        f"Measured at {benchmark.date} with a CPU thread count of {benchmark.threads}",
    ]
    for entrant in benchmark.entrants:
        text = f"not timed: {entrant.problem}" if entrant.problem else entrant.device
        if entrant.is_backend and not entrant.problem:
            text += f"; starts in {format_seconds(entrant.start_seconds)}"
        lines.append(f"{entrant.name}: {text}")
    return lines


def rankings(benchmark: Benchmark) -> Iterator[Table]:
    columns = ["L", "#", "backend", "updates/s", "quartiles", "compile", "transfer", "memory"]
    for name, workload in WORKLOADS.items():
        rows, notes = [], []
        for model, ranked in _ranked(benchmark.results, name).items():
            size = size_text(model)
            rows += [[size, *_ranking_row(r, rank)] for rank, r in enumerate(ranked, 1)]
            notes += [f"{r.backend} at L = {size}: {r.problem}" for r in ranked if r.problem]
        if rows:
            yield _table(workload.title, columns, rows, notes)


def recommendation(benchmark: Benchmark) -> list[str]:
    lines = []
    for name, workload in WORKLOADS.items():
        spans = []
        squares_first = sorted(_winners(benchmark, name), key=lambda r: not r.model.is_square)
        for (backend, _), winners in groupby(
            squares_first, lambda result: (result.backend, result.model.is_square)
        ):
            first, *rest = (size_text(result.model) for result in winners)
            spans.append(f"{backend} at L = {first}" + (f" to {rest[-1]}" if rest else ""))
        if spans:
            lines.append(f"{workload.title}: use {', '.join(spans)}.")
    for result in reversed(_winners(benchmark, "ensemble")):
        if result.plan and result.plan.whole:
            seconds = 1000 * result.plan.updates / result.plan.instances / result.rate.median
            lines.append(
                f"1,000 instances at L = {size_text(result.model)}, "
                f"p = {WORKLOADS['ensemble'].densities[0]} "
                f"take about {format_seconds(seconds)} on {result.backend}."
            )
            break
    return lines or ["No backend could be timed."]


def comparison(benchmarks: Mapping[str, Benchmark]) -> Iterator[Table]:
    """Median rates side by side, each as a multiple of the first machine's too."""
    columns = ["L", "backend", *(f"{label}, updates/s" for label in benchmarks)]
    for name, workload in WORKLOADS.items():
        cells: dict[tuple[Model, bool, str], dict[str, Result]] = {}
        for label, benchmark in benchmarks.items():
            for result in benchmark.results:
                if result.workload == name:
                    cells.setdefault((result.model, True, result.backend), {})[label] = result
            for result in _winners(benchmark, name):
                cells.setdefault((result.model, False, "fastest backend"), {})[label] = result
        rows = []
        for (model, _, backend), found in sorted(cells.items()):
            first, *others = (found.get(label) for label in benchmarks)
            rates = [_compared(first, None), *(_compared(other, first) for other in others)]
            rows.append([size_text(model), backend, *rates])
        if rows:
            yield _table(workload.title, columns, rows, [])


def format_rate(result: Result) -> str:
    mantissa, _, exponent = f"{result.rate.median:.2e}".partition("e")
    return f"{mantissa}e{int(exponent)}{'' if result.plan and result.plan.whole else _CUT_SHORT}"


def format_seconds(seconds: float) -> str:
    for unit, length, below in (
        ("us", 1e-6, 1e-3),
        ("ms", 1e-3, 1),
        ("s", 1, 120),
        ("min", 60, 7200),
    ):
        if seconds < below:
            return f"{float(f'{seconds / length:.2g}'):g} {unit}"
    return f"{seconds / 3600:.1f} h"


def _ranked(results: list[Result], workload: str) -> dict[Model, list[Result]]:
    """By size, the fastest first, and those without a time last."""
    chosen = [result for result in results if result.workload == workload]
    chosen.sort(key=lambda r: (r.model, -r.rate.median if r.status == "ok" else 0))
    return {model: list(group) for model, group in groupby(chosen, lambda result: result.model)}


def _winners(benchmark: Benchmark, workload: str) -> list[Result]:
    """The fastest at each size among those that a user can ask for."""
    backends = {entrant.name for entrant in benchmark.entrants if entrant.is_backend}
    timed = [r for r in benchmark.results if r.status == "ok" and r.backend in backends]
    return [ranked[0] for ranked in _ranked(timed, workload).values()]


def _table(title: str, columns: list[str], rows: list[list[str]], notes: list[str]) -> Table:
    starred = any(_CUT_SHORT in cell for row in rows for cell in row)
    key = [f"{_CUT_SHORT} The run was cut short to save time."] if starred else []
    return Table(title, columns, rows, key + notes)


def _ranking_row(result: Result, rank: int) -> list[str]:
    if result.status != "ok" or result.plan is None:
        return [_NONE, result.backend, result.status, *[_NONE] * 4]
    rate, compiling = result.rate, result.plan.compile_seconds
    return [
        str(rank),
        result.backend,
        format_rate(result),
        f"{rate.lower / rate.median - 1:+.0%} {rate.upper / rate.median - 1:+.0%}",
        format_seconds(compiling) if compiling >= 0.01 else _NONE,
        format_seconds(result.transfer_seconds) if result.transfer_seconds else _NONE,
        format_bytes(result.peak_bytes) if result.peak_bytes else _NONE,
    ]


def _compared(result: Result | None, first: Result | None) -> str:
    if result is None or result.status != "ok":
        return result.status if result else _NONE
    text = format_rate(result)
    if first and first.status == "ok":
        text += f" (x{result.rate.median / first.rate.median:.3g})"
    return text
