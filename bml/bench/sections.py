"""Lists the sections of a report, which the terminal, the page and `bml card` all show."""

from collections.abc import Iterator, Mapping

from bml.bench import tables
from bml.bench.advice import recommendation
from bml.bench.benchmark import Benchmark
from bml.bench.comparison import comparison
from bml.bench.tables import Table


def details(benchmarks: Mapping[str, Benchmark]) -> Iterator[Table]:
    """Yield the setting of each benchmark, and its results, side by side if there are several."""
    for label, benchmark in benchmarks.items():
        yield Table(f"Setting of {label}", tables.setting(benchmark))
    yield from comparison(benchmarks) if len(benchmarks) > 1 else tables.rankings(benchmark)


def conclusions(label: str, benchmark: Benchmark) -> Iterator[Table]:
    yield from tables.frameworks(benchmark)
    yield Table(f"Recommendation for {label}", recommendation(benchmark))
