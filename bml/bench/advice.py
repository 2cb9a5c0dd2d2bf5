"""Draws conclusions from a benchmark: the backend for each workload, and the fastest framework."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import groupby

from bml.backend.auto.results import Result, grouped
from bml.backend.auto.rounds import FEWEST_SAMPLES
from bml.backend.registry import SPEC
from bml.bench.benchmark import Benchmark
from bml.bench.levels import PACKED
from bml.bench.workloads import BARE, BATCH, CORES, WORKLOADS
from bml.model.model import size_text


def recommendation(benchmark: Benchmark) -> list[str]:
    """Return sentences that say what to use or avoid, and why any case has no advice."""
    if not any(result.rates for result in benchmark.results):
        return ["No backend could be timed."]
    lines, races = [*_on_frameworks(benchmark)], contenders(benchmark)
    for title, alike in groupby(races, lambda race: title_of(race[0])):
        sizes = defaultdict(list)
        for tied in filter(None, map(winners, alike)):
            sizes[_names(tied)].append(size_text(tied[0].model))
        if spans := [f"{names} at L = {', '.join(where)}" for names, where in sizes.items()]:
            lines.append(f"{title}: use {'; '.join(spans)}.")
    if sweeps := [winners(race) for race in races if race[0].workload == BATCH and winners(race)]:
        lines.append(f"Sweep with {_names(sweeps[-1])}, which makes {_rate_at(sweeps[-1][0])}.")
    for name in sorted(_distrusted(benchmark)):
        lines.append(f"Do not use {name}: one of its results was wrong or disputed.")
    if undecided := [race for race in races if not winners(race)]:
        causes = dict.fromkeys(doubt(result) for race in undecided for result in race)
        lines.append(
            f"Nothing is recommended for {len(undecided)} of {len(races)} cases, because "
            f"{', and '.join(filter(None, causes))}."
        )
    return lines


def contenders(benchmark: Benchmark) -> list[list[Result]]:
    """Return, for each workload, rule and size, the results of the backends that could be used."""
    distrusted = _distrusted(benchmark)
    return ranked(
        [
            result
            for result in benchmark.of_backends()
            if result.backend not in distrusted and result.workload != CORES
            if result.backend != SPEC or not doubt(result) or len(benchmark.entrants) == 1
        ]
    )


def ranked(results: list[Result]) -> list[list[Result]]:
    """Group results by the work that they timed, with the fastest of each group first."""
    order = list(WORKLOADS)
    groups = grouped(
        results,
        lambda r: (order.index(r.workload), r.rule, not r.model.is_square, r.model, r.threads),
    )
    return [sorted(groups[key], key=lambda result: -result.rate) for key in sorted(groups)]


def winners(race: list[Result]) -> list[Result]:
    """Return the first result and any whose quartiles reach it, or none if any is in doubt."""
    if any(map(doubt, race)):
        return []
    return [result for result in race if result.quartiles.upper >= race[0].quartiles.lower]


def doubt(result: Result) -> str:
    """Return why a result cannot be ranked, or "" if it can."""
    if not result.rates:
        return f"{result.backend} was not timed ({result.problem})"
    if result.is_disturbed:
        return "other programs kept the CPU busy, also when the timing was repeated"
    return "the time was up" if len(result.rates) < FEWEST_SAMPLES else ""


def title_of(result: Result) -> str:
    return WORKLOADS[result.workload].title + (f" under {result.rule}" if result.rule else "")


def format_number(rate: float) -> str:
    mantissa, _, exponent = f"{rate:.2e}".partition("e")
    return f"{mantissa}e{int(exponent)}"


def _on_frameworks(benchmark: Benchmark) -> Iterator[str]:
    """Compare ordinary packed code, on the first rule and the largest lattice."""
    races = ranked([r for r in benchmark.results if (r.workload, r.level) == (BARE, PACKED)])
    if races := [race for race in races if race[0].rule == races[0][0].rule and race[1:]]:
        first, *others = race = max(races, key=lambda race: race[0].model.cells)
        if tied := winners(race):
            shares = ", ".join(f"{x.framework} {x.rate / first.rate:.2g}" for x in others)
            yield (
                f"With ordinary packed code, {' or '.join(x.framework for x in tied)} is the "
                f"fastest framework, at {_rate_at(first)}. As shares of that rate: {shares}."
            )


def _rate_at(result: Result) -> str:
    return f"{format_number(result.rate)} cell updates a second at L = {size_text(result.model)}"


def _names(results: list[Result]) -> str:
    return " or ".join(sorted(result.backend for result in results))


def _distrusted(benchmark: Benchmark) -> set[str]:
    return {r.backend for r in benchmark.results if r.status in ("wrong", "disputed")}
