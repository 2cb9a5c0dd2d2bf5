"""Compares benchmarks of two machines or two commits, by ratios with confidence intervals."""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy import stats

from bml.backend.auto.results import Result, grouped
from bml.bench.advice import contenders, doubt, ranked, title_of, winners
from bml.bench.benchmark import Benchmark
from bml.bench.tables import NONE, Table, format_rate, size_label, table
from bml.bench.workloads import WORKLOADS

_LEAST_CHANGE = 1.2
"""The factor by which two runs of one commit may differ, for reasons that no sample shows."""
_KEY = (
    f"A change is named only if the ratio's 99 % interval lies beyond a factor of {_LEAST_CHANGE}."
)


def ratio(result: Result, base: Result) -> tuple[float, float, str]:
    """Return Yuen's 99 % interval for the ratio of two typical rates, and all of that as text."""
    with warnings.catch_warnings(action="ignore"):  # Equal samples leave no variance.
        test = stats.ttest_ind(np.log(result.rates), np.log(base.rates), equal_var=False, trim=0.2)
    low, high = np.exp(test.confidence_interval(0.99))
    return low, high, f"{math.sqrt(low * high):.3g} ({low:.3g} to {high:.3g})"


def comparison(benchmarks: Mapping[str, Benchmark]) -> Iterator[Table]:
    """Yield a table for each workload, with each benchmark's rates and their ratios."""
    first, *labels = benchmarks
    columns = ["L", "backend", first, *(x for y in labels for x in (y, f"over {first}", "change"))]
    results, source = [], dict[int, str]()
    for label, benchmark in benchmarks.items():
        best = (race[0] for race in contenders(benchmark) if winners(race))
        own = [*(replace(x, backend="fastest backend") for x in best), *benchmark.results]
        results += own
        source |= dict.fromkeys(map(id, own), label)
    for title, races in groupby(ranked(results), lambda race: title_of(race[0])):
        rows = []
        for race in races:
            for name, alike in grouped(race, lambda result: result.backend).items():
                found = {source[id(result)]: result for result in alike}
                others = (x for y in labels for x in _compared(found.get(y), found.get(first)))
                rows.append([size_label(race[0]), name, format_rate(found.get(first)), *others])
        yield table(title, columns, rows, [_KEY])


def _compared(result: Result | None, base: Result | None) -> list[str]:
    if not result or not base or doubt(result) or doubt(base):
        return [format_rate(result), NONE, ""]
    low, high, text = ratio(result, base)
    change = "faster" if low > _LEAST_CHANGE else "slower" if high < 1 / _LEAST_CHANGE else ""
    # The first steps of a relaxation are slower than the whole of it.
    if WORKLOADS[result.workload].is_ensemble and result.is_whole != base.is_whole:
        change = "unlike work"
    return [format_rate(result), text, change]
