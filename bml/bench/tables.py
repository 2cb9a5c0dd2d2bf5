"""Formats a benchmark as text and tables, for the terminal and for the reports."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from bml._util.machine import format_bytes
from bml.backend.auto.results import Result, grouped
from bml.bench.advice import doubt, format_number, ranked, title_of
from bml.bench.benchmark import Benchmark
from bml.bench.levels import LEVELS, TUNED
from bml.bench.limits import limit
from bml.bench.workloads import BARE, BATCH, CORES, COUNTED
from bml.model.model import size_text

NONE = "-"

_WIDEST_QUARTILES = 1.25
_MARKS = {
    "*": "The run was cut short to save time.",
    "?": "The quartiles are over 25 % apart.",
    "!": "Other programs kept the CPU busy, so this rate is too low, and nothing is ranked.",
}
_LEVELS = (
    "plain: a byte for each cell. packed: ordinary code with a bit for each car. tuned: a "
    "backend's own engine, which says what to sweep with, and not which framework is faster."
)
_OLD_LEVELS = (
    'The rows that this older file calls "packed" timed this project\'s generated row kernel, and '
    'not ordinary code. They are shown as "tuned".'
)
_COLUMNS = (
    "L",
    "#",
    "backend",
    "level",
    "updates/s",
    "quartiles",
    "limit",
    "compile",
    "transfer",
    "memory",
)


class Table(NamedTuple):
    """A section of a report. Its `notes` follow its rows, if it has any."""

    title: str
    notes: list[str]
    columns: Sequence[str] = ()
    rows: Sequence[list[str]] = ()


def setting(benchmark: Benchmark) -> list[str]:
    """Return lines that describe the hardware, the software and the backends of a benchmark."""
    lines = [
        f"Hardware: {benchmark.environment.hardware}",
        *(f"Card and driver: {card}" for card in benchmark.cards),
        f"Software: {benchmark.environment.software}",
        f"Date: {benchmark.date}, commit: {benchmark.commit}, threads: {benchmark.threads}",
    ]
    for entrant in benchmark.entrants:
        text = f"not timed: {entrant.problem}" if entrant.problem else entrant.device
        lines.append(f"{entrant.name}: {text}")
    return lines


def by_level(benchmark: Benchmark) -> dict[str, list[Result]]:
    """Return the results that compare frameworks on the largest lattice, by level and work."""
    results = [
        result
        for result in benchmark.results
        if result.level in LEVELS
        if result.workload in (BARE, COUNTED) or (result.workload, result.level) == (BATCH, TUNED)
    ]
    largest = max((result.model for result in results), key=lambda x: x.cells, default=None)
    results.sort(key=lambda result: LEVELS.index(result.level))
    return grouped(
        (result for result in results if result.model == largest),
        lambda r: ", ".join(
            filter(None, [r.level, r.rule, "a full batch" * (r.workload == BATCH)])
        ),
    )


def frameworks(benchmark: Benchmark) -> Iterator[Table]:
    """Yield the table of frameworks by level, if any was timed."""
    if levels := by_level(benchmark):
        names = list(dict.fromkeys(result.framework for row in levels.values() for result in row))
        rows = []
        for level, results in levels.items():
            found = {result.framework: result for result in results}
            rows.append([level, *map(format_rate, map(found.get, names))])
        title = f"Frameworks at L = {size_text(results[0].model)}, in cell updates a second"
        yield table(
            title, ["level", *names], rows, [_OLD_LEVELS if benchmark.format == 3 else _LEVELS]
        )


def rankings(benchmark: Benchmark) -> Iterator[Table]:
    """Yield a table of all the results for each workload and rule."""
    for title, races in groupby(ranked(benchmark.results), lambda race: title_of(race[0])):
        rows, notes = [], []
        for race in races:
            is_ranked = not any(doubt(result) for result in race if result.rates)
            if not is_ranked:
                race.sort(key=lambda result: result.backend)
            for place, result in enumerate(race, 1):
                rank = str(place) if is_ranked and result.rates else NONE
                rows.append([size_label(result), rank, *_figures(result, benchmark.results)])
                if result.problem:
                    notes.append(f"{result.backend}: {result.problem}")
                elif min(sample.cores or 0 for sample in result.samples) > result.threads + 0.5:
                    notes.append(f"{result.backend} used more cores than it was allowed")
        yield table(title, _COLUMNS, rows, notes)


def table(title: str, columns: Sequence[str], rows: list[list[str]], notes: list[str]) -> Table:
    """Return a table whose notes begin with the meaning of the marks in its rows."""
    cells = "".join(cell for row in rows for cell in row)
    key = [f"{mark} {meaning}" for mark, meaning in _MARKS.items() if mark in cells]
    return Table(title, [*key, *dict.fromkeys(notes)], columns, rows)


def size_label(result: Result) -> str:
    return size_text(result.model) + f" on {result.threads}" * (result.workload == CORES)


def format_rate(result: Result | None) -> str:
    if not result or not result.rates:
        return result.status if result else NONE
    lower, median, upper = result.quartiles
    marked = not result.is_whole, upper > _WIDEST_QUARTILES * lower, result.is_disturbed
    return format_number(median) + "".join(x for x, on in zip(_MARKS, marked, strict=True) if on)


def _figures(result: Result, results: list[Result]) -> list[str]:
    figures = [result.backend, result.level or "spec", format_rate(result)]
    if not (result.rates and result.plan):
        return figures + [NONE] * 5
    (lower, median, upper), bound = result.quartiles, limit(result, results)
    added, whole = result.plan.run_bytes, result.samples[-1].peak_bytes
    return [
        *figures,
        f"{lower / median - 1:+.0%} {upper / median - 1:+.0%}",
        f"{100 * median / bound[0]:.3g} % of {bound[1]}" if bound else NONE,
        f"{result.plan.compile_seconds:.1f} s",
        f"{1000 * min(sample.transfer_seconds for sample in result.samples):.1f} ms",
        format_bytes(whole or 0) if added is None else f"+{format_bytes(added)}",
    ]
