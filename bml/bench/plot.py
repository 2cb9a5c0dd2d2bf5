"""Plots a benchmark: rate against L, frameworks by level, and rate against cores."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from bml.backend.auto.results import Result, grouped
from bml.bench.advice import title_of
from bml.bench.benchmark import Benchmark
from bml.bench.levels import PACKED, PLAIN, TUNED
from bml.bench.tables import by_level
from bml.bench.workloads import CORES
from bml.figures.style import COLOURS, new_figure, typeset
from bml.model.model import size_text

_STYLES = {PLAIN: ":", PACKED: "--", TUNED: "-"}
_COLUMNS = 3


def colours_of(results: list[Result]) -> dict[str, str]:
    """Return a colour for each framework."""
    palette = cycle([*COLOURS, "#8C564B", "#7F7F7F", "#9467BD"])
    return dict(zip(sorted({result.framework for result in results}), palette, strict=False))


@contextmanager
def benchmark_figure(benchmark: Benchmark, colours: Mapping[str, str]) -> Iterator[Figure]:
    """Yield a figure of a benchmark whose results all have rates and levels. No panel is empty."""
    results = benchmark.results
    panels = grouped(results, title_of)
    levels = by_level(benchmark)
    rows = math.ceil(len(panels) / _COLUMNS) + bool(levels)
    with new_figure(10, 0.6 + 2.9 * rows) as figure:
        grid = figure.add_gridspec(rows, min(_COLUMNS, len(panels)))
        if levels:
            _bars(levels, figure.add_subplot(grid[0, :]), colours)
        for place, own in enumerate(panels.values(), bool(levels) * grid.ncols):
            _lines(own, figure.add_subplot(grid[place]), colours)
        figure.supylabel("cell updates per second")
        keys = {r.framework: Line2D([], [], color=colours[r.framework], lw=5) for r in results}
        keys |= {level: Line2D([], [], color="grey", ls=style) for level, style in _STYLES.items()}
        figure.legend(keys.values(), map(typeset, keys), loc="outside lower center", ncols=8)
        yield figure


def _lines(results: list[Result], axes: Axes, colours: Mapping[str, str]) -> None:
    title, label = title_of(results[0]), "L"
    if by_cores := results[0].workload == CORES:
        label = f"cores, at L = {size_text(results[0].model)}"

    def position(result: Result) -> float:
        return result.threads if by_cores else math.sqrt(result.model.cells)

    # Rectangles run on other kernels, so no line joins them to the squares.
    for line in grouped(results, lambda result: (result.backend, result.model.is_square)).values():
        line.sort(key=position)
        colour, style = colours[line[0].framework], _STYLES[line[0].level]
        x, (y, errors) = list(map(position, line)), _with_quartiles(line)
        axes.errorbar(x, y, errors, fmt=style, c=colour)
        axes.scatter(x, y, 16, [colour if r.is_whole else "w" for r in line], ec=colour, zorder=3)
    axes.set(title=typeset(title).replace(" under ", "\n"), xlabel=typeset(label), yscale="log")
    axes.set_xscale("log", base=2)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.25)


def _bars(levels: dict[str, list[Result]], axes: Axes, colours: Mapping[str, str]) -> None:
    width = 0.8 / max(map(len, levels.values()))
    for place, results in enumerate(levels.values()):
        x = place + width * (np.arange(len(results)) - (len(results) - 1) / 2)
        heights, errors = _with_quartiles(results)
        axes.bar(x, heights, width, yerr=errors, color=[colours[r.framework] for r in results])
    names = (typeset(level).partition("(")[0].replace(", ", "\n") for level in levels)
    axes.set_xticks(range(len(levels)), names)
    axes.set(title=typeset(f"Frameworks by level, L = {size_text(results[0].model)}"), yscale="log")


def _with_quartiles(results: list[Result]) -> tuple[np.ndarray, np.ndarray]:
    lower, median, upper = np.transpose([result.quartiles for result in results])
    return median, np.array([median - lower, upper - median])
