from __future__ import annotations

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
    from collections.abc import Sequence

    from bml.bench.results import Benchmark, FrameworkRow, Result
    from bml.bench.session import Implementation
    from bml.model.rule import Rule

EXAMPLE = (
    "Example: bml bench --quick --report bench.html\n\n"
    "Two machines side by side: bml bench --json > laptop.json on each, "
    "then bml bench laptop.json desktop.json"
)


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
_Quick = Annotated[
    bool, typer.Option("--quick", help="Fewer sizes and shorter runs: under a minute, not ten.")
]
_Report = Annotated[Path | None, option("--report", "FILE.html", "Write a page with plots.")]
_Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the report if it exists.")]


_Frameworks = Annotated[
    bool,
    typer.Option(
        "--frameworks", help="Compare NumPy, Numba, JAX and CuPy at equal effort instead."
    ),
]


@grouping("rule", RuleOptions)
def bench(
    rule: RuleOptions,
    files: _Files = None,
    frameworks: _Frameworks = False,
    size: _Sizes = None,
    backend: _Backends = None,
    threads: Threads = None,
    quick: _Quick = False,
    report: _Report = None,
    overwrite: _Overwrite = False,
    as_json: Json = False,
) -> None:
    """Rank the backends by cell updates per second on this machine, and recommend one.

    The ranking is saved, and guides `--backend auto`. With --rule, that rule is timed instead.
    """
    from bml.files.paths import check_output, require_new

    if report is not None:
        report = check_output(report, [".html", ".htm"])
        require_new(report, overwrite)
    rules = [each for each in rule.rules() if each is not None]
    if not files and (frameworks or rules):
        benchmarks = {"this machine": _measure_frameworks(size, backend, threads, quick, rules)}
    elif not files:
        benchmarks = {"this machine": measure(size, backend, threads, quick)}
    elif quick or rules or (size, backend, threads) != (None, None, None):
        raise InputValueError(
            "saved results cannot take --size, --backend, --threads, --rule or --quick"
        )
    else:
        benchmarks = _load(files)

    show(benchmarks, as_json)
    if report is not None:
        from bml.bench.report import write_report

        write_report(report, benchmarks)
        note(f"Wrote {report}")
    if not files:
        exit_if_failed(benchmarks["this machine"], every_entrant_required=bool(backend))


def measure(
    size: list[str] | None,
    backends: list[str] | None,
    threads: int | None,
    quick: bool,
    rivals: Sequence[Implementation] = (),
) -> Benchmark:
    from bml.bench.prepared import TimedBackend
    from bml.bench.session import all_cases, default_cases, run_benchmark, teach_auto
    from bml.bench.workloads import FULL, QUICK

    effort = QUICK if quick else FULL
    cases = default_cases(effort) if size is None else all_cases(_sizes(size))
    implementations = [*map(TimedBackend, _backend_names(backends)), *rivals]
    with progress_bar("Timing") as update:
        benchmark = run_benchmark(implementations, cases, _threads(threads), effort, update)
    teach_auto(benchmark)
    return benchmark


def _measure_frameworks(
    size: list[str] | None,
    backends: list[str] | None,
    threads: int | None,
    quick: bool,
    rules: list[Rule],
) -> Benchmark:
    from bml.bench.frameworks import FRAMEWORKS, SIZES, compare_frameworks
    from bml.bench.workloads import FULL, QUICK

    names = _backend_names(backends) if backends else list(FRAMEWORKS)
    if others := [name for name in names if name.partition(":")[0] not in FRAMEWORKS]:
        raise InputValueError(f"{others[0]} has no levels; compare {', '.join(FRAMEWORKS)}")
    sizes = _sizes(size) if size else SIZES[:2] if rules else SIZES
    with progress_bar("Timing") as update:
        return compare_frameworks(
            names, sizes, _threads(threads), QUICK if quick else FULL, rules, update
        )


def _sizes(lists: list[str]) -> list[checks.Size]:
    from bml.bench.workloads import SMALLEST_SIZE

    sizes: list[checks.Size] = []
    for each in parse_sizes(*lists):
        rows, columns = (
            checks.whole_number("--size", side, minimum=SMALLEST_SIZE, maximum=checks.MAX_SIZE)
            for side in (each if isinstance(each, tuple) else (each, each))
        )
        sizes.append(rows if rows == columns else (rows, columns))
    return sizes


def _threads(given: int | None) -> int:
    from bml._util.machine import default_cores

    threads = default_cores() if given is None else given
    return checks.whole_number("--threads", threads, minimum=1, maximum=4096)


def show(benchmarks: dict[str, Benchmark], as_json: bool) -> None:
    from bml.bench import tables
    from bml.bench.advice import recommendation
    from bml.bench.framework_report import conclusions, framework_table

    first, *others = benchmarks.values()
    if as_json:
        print_json({k: v.to_json() for k, v in benchmarks.items()} if others else first.to_json())
        return
    for label, benchmark in benchmarks.items():
        typer.echo("\n".join([*([f"[{label}]"] if others else []), *tables.setting(benchmark), ""]))
    by_level = [framework_table(each) for each in benchmarks.values() if each.frameworks]
    for table in *by_level, *(tables.comparison(benchmarks) if others else tables.rankings(first)):
        print_table(table.columns, table.rows, table.title)
        typer.echo("\n".join([*table.notes, ""]))
    for label, benchmark in benchmarks.items():
        heading = f"Recommendation for {label}" if others else "Recommendation"
        advice = conclusions if benchmark.frameworks else recommendation
        typer.echo("\n  ".join([heading, *advice(benchmark)]))


def exit_if_failed(benchmark: Benchmark, every_entrant_required: bool) -> None:
    """Exit with status 1 if a result is wrong, nothing was timed, or a required backend was not."""
    results: list[Result | FrameworkRow] = [*benchmark.results, *benchmark.frameworks]
    for result in results:
        if result.status in ("wrong", "disputed"):
            fail(f"{result.backend} at L = {result.size}: {result.problem}", FAILED)
    for entrant in benchmark.entrants:
        if entrant.problem and entrant.is_backend and every_entrant_required:
            fail(f"backend '{entrant.name}' was not timed: {entrant.problem}", FAILED)
    if not any(result.status == "ok" for result in results):
        fail("no backend could be timed", FAILED)


def _backend_names(options: list[str] | None) -> list[str]:
    from bml.backend.registry import backend_names, usual_backend_names

    known = backend_names()
    names = split_names(options) or usual_backend_names()
    for name in names:
        if name.partition(":")[0] not in known:
            raise InputValueError(f"cannot time backend '{name}'; choose from {', '.join(known)}")
    return list(dict.fromkeys(names))


def _load(files: list[Path]) -> dict[str, Benchmark]:
    from bml.bench.results import load_benchmark

    stems_differ = len({file.stem for file in files}) == len(files)
    return {file.stem if stems_differ else str(file): load_benchmark(file) for file in files}
