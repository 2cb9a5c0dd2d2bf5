"""Writes benchmarks as one HTML page, which needs no other file and no network."""

from base64 import b64encode
from collections.abc import Iterator, Mapping
from dataclasses import replace
from html import escape
from io import BytesIO
from pathlib import Path

import pandas as pd

from bml._util.atomic import atomic_path
from bml.bench.advice import doubt
from bml.bench.benchmark import Benchmark
from bml.bench.levels import LEVELS
from bml.bench.plot import benchmark_figure, colours_of
from bml.bench.sections import conclusions, details
from bml.bench.tables import Table


def write_report(path: Path, benchmarks: Mapping[str, Benchmark]) -> None:
    page = Path(__file__).with_suffix(".html").read_text(encoding="utf-8")
    with atomic_path(path) as partial:
        partial.write_text(page.replace("$results", "\n".join(_parts(benchmarks))), "utf-8")


def _parts(benchmarks: Mapping[str, Benchmark]) -> Iterator[str]:
    colours = colours_of([result for each in benchmarks.values() for result in each.results])
    for label, benchmark in benchmarks.items():
        yield from map(_html, conclusions(label, benchmark))
        if sound := [x for x in benchmark.results if x.level in LEVELS and not doubt(x)]:
            with benchmark_figure(replace(benchmark, results=sound), colours) as figure:
                figure.savefig(svg := BytesIO(), format="svg")
            source = f"data:image/svg+xml;base64,{b64encode(svg.getvalue()).decode()}"
            yield f'<div><img alt="Plots of the rates in the tables below" src="{source}"></div>'
    yield from map(_html, details(benchmarks))


def _html(table: Table) -> str:
    grid = pd.DataFrame(table.rows, columns=[*table.columns]).to_html(index=False, border=0)
    notes = "".join(f"<li>{escape(note)}</li>" for note in table.notes)
    return f"<h2>{escape(table.title)}</h2><div>{grid if table.rows else ''}</div><ul>{notes}</ul>"
