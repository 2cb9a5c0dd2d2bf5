"""Makes the plot and the table of the docs from the output of `python -m benchmarks`."""

import argparse
from pathlib import Path

from bml._util.errors import InputError
from bml.bench.plot import throughput_figure
from bml.bench.results import Benchmark, load_benchmark
from bml.bench.tables import format_rate, setting
from bml.bench.workloads import WORKLOADS
from bml.figures.style import save_figure
from bml.model.model import describe_model


def markdown(benchmark: Benchmark) -> str:
    """Median cell updates per second, with a star on the runs that were cut short."""
    timed = [result for result in benchmark.results if result.status == "ok"]
    rates = {(r.workload, r.backend, r.model): format_rate(r) for r in timed}
    sizes = sorted({size for _, _, size in rates})
    rows = [
        ["workload", "backend", *(describe_model(size) for size in sizes)],
        ["---"] * (2 + len(sizes)),
    ]
    for workload in WORKLOADS:
        for entrant in benchmark.entrants:
            cells = [rates.get((workload, entrant.name, size), "") for size in sizes]
            if any(cells):
                rows.append([workload, entrant.name, *cells])
    table = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([*(f"- {line}" for line in setting(benchmark)), "", *table])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.publish", description=__doc__)
    parser.add_argument("results", type=Path, metavar="FILE.json")
    parser.add_argument("plot", type=Path, metavar="FILE.png")
    options = parser.parse_args()
    try:
        benchmark = load_benchmark(options.results)
    except InputError as error:
        parser.error(str(error))
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    with throughput_figure({"": benchmark}) as figure:
        save_figure(figure, options.plot)
    print(markdown(benchmark))


if __name__ == "__main__":
    main()
