"""One HTML page that needs no other file and no network."""

from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from html import escape
from io import BytesIO
from pathlib import Path

import pandas as pd

from bml._util.atomic import atomic_path
from bml.bench import tables
from bml.bench.plot import throughput_figure
from bml.bench.results import Benchmark

_HEAD = """<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>BML benchmark</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 64rem; margin: 2rem auto; padding: 0 1rem; }
.wide { overflow-x: auto; }
img { width: 100%; min-width: 44rem; }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .6rem; text-align: left; white-space: nowrap; }
tr { border-bottom: 1px solid #ddd; }
li, p { overflow-wrap: anywhere; }
</style>
<h1>BML benchmark</h1>"""
_HOW_TO_READ = (
    "A cell update is one cell for one step, counted up to the step at which a run settles. "
    "Rates are medians, and bands span the quartiles. Compiling is left out of every rate, and "
    "transfers out of the stepping rates. Memory is the peak of the backend's process on the "
    "host."
)


def write_report(path: Path, benchmarks: Mapping[str, Benchmark]) -> None:
    with atomic_path(path) as partial:
        partial.write_text("\n".join(_page(benchmarks)), encoding="utf-8")


def _page(benchmarks: Mapping[str, Benchmark]) -> Iterator[str]:
    several = len(benchmarks) > 1
    suffixes = {label: f": {escape(label)}" if several else "" for label in benchmarks}
    yield _HEAD
    for label, benchmark in benchmarks.items():
        yield f"<h2>Recommendation{suffixes[label]}</h2>{_list(tables.recommendation(benchmark))}"
    yield f"<h2>Throughput</h2>{_plot(benchmarks)}<p>{_HOW_TO_READ}</p>"
    if several:
        yield "<h2>Side by side</h2>"
        yield from map(_table, tables.comparison(benchmarks))
    for label, benchmark in benchmarks.items():
        yield f"<h2>Results{suffixes[label]}</h2>{_list(tables.setting(benchmark))}"
        yield from map(_table, tables.rankings(benchmark))
    yield "</html>\n"


def _plot(benchmarks: Mapping[str, Benchmark]) -> str:
    svg = BytesIO()
    with throughput_figure(benchmarks) as figure:
        figure.savefig(svg, format="svg")
    source = f"data:image/svg+xml;base64,{b64encode(svg.getvalue()).decode()}"
    text = "Cell updates per second against L. The tables below hold the same figures."
    return f'<div class="wide"><img alt="{text}" src="{source}"></div>'


def _list(lines: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>"


def _table(table: tables.Table) -> str:
    frame = pd.DataFrame(table.rows, columns=table.columns)
    grid = frame.to_html(index=False, border=0)
    return f'<h3>{escape(table.title)}</h3><div class="wide">{grid}</div>{_list(table.notes)}'
