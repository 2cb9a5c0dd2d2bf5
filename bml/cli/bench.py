from __future__ import annotations

from itertools import chain, starmap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bml._util import checks
from bml._util.errors import InputValueError
from bml.cli.groups import grouping
from bml.cli.options import Json, Threads, option, parse_sizes, split_names
from bml.cli.output import FAILED, fail, note, print_json, print_table, progress_bar
from bml.cli.user_code import RuleOptions

if TYPE_CHECKING:
    from bml.bench.benchmark import Benchmark
    from bml.model.rule import Rule

EXAMPLE = "Example: bml bench --quick --report bench.html"


_Files = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="FILE.json", help="Show or compare saved --json results instead of timing."
    ),
]
_Sizes = Annotated[
    list[str] | None,
    option("--size", "L,...", "Lattice sides, or shapes such as 89x144.  [default: 32 to 4096]"),
]
_Backends = Annotated[
    list[str] | None,
    option("--backend", "NAME,...", "Time only these.  [default: all that run here]"),
]


@grouping("rule", RuleOptions)
def bench(
    rule: RuleOptions,
    files: _Files = None,
    frameworks: Annotated[
        bool, typer.Option("--frameworks", help="Only compare the frameworks.")
    ] = False,
    size: _Sizes = None,
    backend: _Backends = None,
    threads: Threads = None,
    quick: Annotated[bool, typer.Option("--quick", help="Fewer sizes and shorter runs.")] = False,
    report: Annotated[
        Path | None, option("--report", "FILE.html", "Write a page with plots.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the report.")] = False,
    as_json: Json = False,
) -> None:
    """Rank the backends by cell updates per second on this machine, and recommend one.

    The ranking is saved, and guides `--backend auto`. With --rule, that rule is timed instead.
    """
    from bml.bench.benchmark import load_benchmark
    from bml.files.paths import check_output, require_new

    if report is not None:
        report = check_output(report, [".html", ".htm"])
        require_new(report, overwrite)
    rules = [each for each in rule.rules() if each is not None]
    if not files:
        benchmark = _measure(size, backend, threads, quick, frameworks, rules)
        benchmarks, stored = {"this machine": benchmark}, [benchmark.to_json()]
    elif quick or rules or (size, backend, threads) != (None, None, None):
        raise InputValueError(
            "saved results cannot take --size, --backend, --threads, --rule or --quick"
        )
    else:
        loaded, stored = map(list, zip(*map(load_benchmark, files), strict=True))
        stems_differ = len({file.stem for file in files}) == len(files)
        labels = (x.stem if stems_differ else f"{n}: {x}" for n, x in enumerate(files, 1))
        benchmarks = dict(zip(labels, loaded, strict=True))

    if as_json:
        print_json(dict(zip(benchmarks, stored, strict=True)) if stored[1:] else stored[0])
    else:
        _show(benchmarks)
    if report is not None:
        from bml.bench.report import write_report

        write_report(report, benchmarks)
        note(f"Wrote {report}")
    if not files:
        _exit_if_failed(benchmark, every_entrant_required=bool(backend))


def _measure(
    size: list[str] | None,
    backends: list[str] | None,
    threads: int | None,
    quick: bool,
    frameworks: bool,
    rules: list[Rule],
) -> Benchmark:
    from bml._util.machine import default_cores
    from bml.bench import session, workloads

    threads = default_cores() if threads is None else threads
    threads = checks.whole_number("--threads", threads, minimum=1, maximum=4096)
    names, sizes = _backend_names(backends), _sizes(size or [])
    if frameworks:  # The spec is no ordinary code.
        names = ["numpy-arrays" if name == "numpy" else name for name in names]
    names = list(dict.fromkeys(names))
    if frameworks or rules:
        trials = session.framework_trials(names, sizes or workloads.FRAMEWORK_SIZES, threads, rules)
    else:
        usual = workloads.QUICK_SIZES if quick else workloads.FULL_SIZES
        trials = session.backend_trials(names, sizes or usual, threads)
    if not backends:  # The spec is never the fastest, and would take most of the time.
        trials = (x for x in trials if x.name != "numpy" or x.job.model.size <= 256)
    with progress_bar("Timing") as update:
        effort = workloads.QUICK if quick else workloads.FULL
        benchmark = session.run_benchmark(list(trials), effort, update)
    session.teach_auto(benchmark)
    return benchmark


def _sizes(lists: list[str]) -> list[checks.Size]:
    from bml.bench.workloads import SMALLEST_SIZE

    sizes = parse_sizes(*lists) if lists else []
    for size in sizes:
        checks.whole_number("--size", min(checks.lattice_shape(size)), minimum=SMALLEST_SIZE)
    return sizes


def _show(benchmarks: dict[str, Benchmark]) -> None:
    from bml.bench.sections import conclusions, details

    for table in chain(details(benchmarks), *starmap(conclusions, benchmarks.items())):
        if table.rows:
            print_table(table.columns, table.rows, table.title)
        else:
            typer.echo(table.title)
        typer.echo("".join(f"  {line}\n" for line in table.notes))


def _exit_if_failed(benchmark: Benchmark, every_entrant_required: bool) -> None:
    for result in benchmark.results:
        if result.status in ("wrong", "disputed"):
            fail(f"{result.backend} at L = {result.size}: {result.problem}", FAILED)
    for entrant in benchmark.entrants:
        if entrant.problem and every_entrant_required:
            fail(f"backend '{entrant.name}' was not timed: {entrant.problem}", FAILED)
    if not any(result.rates for result in benchmark.results):
        fail("no backend could be timed", FAILED)


def _backend_names(options: list[str] | None) -> list[str]:
    from bml.backend.registry import backend_names, usual_backend_names

    known = backend_names()
    names = split_names(options) or usual_backend_names()
    for name in names:
        if name.partition(":")[0] not in known:
            raise InputValueError(f"cannot time backend '{name}'; choose from {', '.join(known)}")
    return names
