from inspect import Parameter as Argument
from inspect import Signature
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bml._util.atomic import require_writable
from bml._util.errors import InputValueError
from bml.cli.ensembles import note_if_partial, records
from bml.cli.groups import grouping, parse_values
from bml.cli.options import Json, Overwrite, option, parse_sizes, split_names
from bml.cli.output import note, print_json, print_table, progress_bar, showing_notes
from bml.cli.user_code import RuleOptions
from bml.model.parameters import AXES, PARAMETERS

if TYPE_CHECKING:
    import pandas as pd

    from bml.figures.sweep_report import SweepReport

EXAMPLE = "Example: bml plot runs/a --size 1024 --gamma free --window 2:20"

_FLAGS = {"size": "--size"} | {name: PARAMETERS[name].flag for name in AXES}


def _selection(**lists: list[str] | None) -> dict[str, list[Any]]:
    """Parse the options, such as --size and --density, that select which points to plot."""
    selection: dict[str, list[Any]] = {}
    for name, texts in lists.items():
        if texts and name == "size":
            selection[name] = parse_sizes(*texts)
        elif texts:
            selection[name] = parse_values(PARAMETERS[name], texts)
    return selection


_selection.__signature__ = Signature(  # type: ignore[attr-defined]
    [
        Argument(
            name,
            Argument.KEYWORD_ONLY,
            default=None,
            annotation=Annotated[
                list[str] | None, option(flag, "LIST", "Use only the points with these values.")
            ],
        )
        for name, flag in _FLAGS.items()
    ]
)


@grouping("rule", RuleOptions)
@grouping("selection", _selection)
def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A sweep folder, finished or not.")],
    selection: dict[str, list[Any]],
    rule: RuleOptions,
    column: Annotated[
        list[str] | None,
        option(
            "--column", "NAME", "Also draw a column of the summary, tau, p_free or p_c. Repeatable."
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        option("--only", "NAME", "Draw just this figure or column, and no tables. Repeatable."),
    ] = None,
    against: Annotated[
        str | None,
        option("--against", "X[,Y]", "The x axis of a column, such as size. Two give a heat map."),
    ] = None,
    out: Annotated[
        Path | None, option("--out", "DIR", "Where the figures go.  [default: DIR/figures]")
    ] = None,
    colour_by: Annotated[
        str | None,
        option("--colour-by", "NAME", "What to compare within a panel, such as size or skip."),
    ] = None,
    gamma: Annotated[
        str, option("--gamma", "X|free", "The exponent of the power law in the relaxation fit.")
    ] = "1.1",
    window: Annotated[
        str,
        option(
            "--window",
            "FIRST:[LAST]",
            "The times to fit, in cycles. Without LAST, until 90 % of the runs have settled.",
        ),
    ] = "1:",
    power_law: Annotated[
        list[str] | None,
        option(
            "--power-law",
            "[NAME=]FIRST:LAST",
            "Fit a power law to the avalanches in this range. NAME is lost_moves or duration; "
            "without it, both are fitted. May be repeated.",
        ),
    ] = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Fit a sweep's relaxation, and draw its figures as PNG and PDF."""
    fit_options = _parse_gamma(gamma), _parse_window(window)
    names, axes = split_names(only) + split_names(column), split_names([against] if against else [])
    if axes and not names:
        raise InputValueError("--against needs --column or --only, as in --only tau --against size")
    selection |= rule.selection

    from bml.figures.panels import LayoutOptions
    from bml.figures.sweep_report import FIGURES_WITH_FITS, SweepReport
    from bml.files.own_files import require_own, writing_into
    from bml.sweeps.result import open_sweep
    from bml.sweeps.storage.folder import require_directory

    ranges, out = _parse_power_laws(power_law or []), out or folder / "figures"
    needs_fits = not only or any(name.startswith(FIGURES_WITH_FITS) for name in names)
    relaxation = fit_options if needs_fits else None
    with showing_notes(), progress_bar("Plotting"):
        result = open_sweep(folder)
        require_directory(out)
        try:
            require_writable(out)
        except OSError as error:
            raise InputValueError(f"{error.strerror}; name another folder with --out") from None
        report = SweepReport(result, selection, LayoutOptions(colour_by), relaxation, ranges)
        require_own(out, [] if only else ["fits.csv"], overwrite)
        with writing_into(out, overwrite, [] if only else report.usual_files) as new:
            write = report.write_figures if only else report.write
            files = [str(out / name) for name in write(new, names, axes)]
    note_if_partial(result)
    if as_json:
        print_json(({} if only else _tables_of(report)) | {"files": files})
    elif not only:
        _print_report(report)
    note(f"Wrote {', '.join(files)}" if only else f"Figures and fits.csv are in {out}")


def _tables_of(report: "SweepReport") -> dict[str, Any]:
    tables = {"fits": report.fit_table(), "critical_density": report.critical}
    if report.distributions:
        tables["avalanches"] = report.avalanche_table()
    return {name: records(table) for name, table in tables.items()}


def _print_report(report: "SweepReport") -> None:
    from bml.figures.summaries import tori
    from bml.sweeps import report_tables as tables
    from bml.sweeps.display import remarks_on_late_values

    fits = report.fit_table()
    _print(tables.fits(fits), "Relaxation, with times in cycles", tables.remarks_on_fits(fits))
    if not (critical := tori(report.critical)).empty:
        _print(
            tables.transitions(critical),
            f"Critical densities, for runs of {critical['cycles'].iloc[0]:g} cycles",
            tables.remarks_on_transitions(critical, tori(report.summary)),
        )
    title = "Open edges, late in the runs"
    _print(tables.open_edges(report.finished), title, remarks_on_late_values(report.finished))
    if report.distributions:
        means = report.avalanche_table()
        title = "Avalanches, with errors between chains"
        _print(tables.avalanches(means), title, tables.remarks_on_avalanches(means))


def _print(table: "pd.DataFrame", title: str, remarks: list[str]) -> None:
    if not table.empty:
        print_table(list(table.columns), table.itertuples(index=False), title)
    if remarks or not table.empty:
        print(*remarks, "", sep="\n")


def _parse_gamma(text: str) -> float | None:
    try:
        return None if text == "free" else float(text)
    except ValueError:
        raise InputValueError(f"--gamma takes a number or 'free', not '{text}'") from None


def _parse_window(text: str) -> tuple[float, float | None]:
    try:
        first, last = text.split(":")
        return float(first), float(last) if last else None
    except ValueError:
        raise InputValueError(f"--window takes cycles as in 2:20 or 2:, not '{text}'") from None


def _parse_power_laws(texts: list[str]) -> dict[str, tuple[float, float]]:
    from bml.analysis.avalanches import SPACING

    ranges: dict[str, tuple[float, float]] = {}
    for text in texts:
        name, _, ends = text.rpartition("=")
        if name and name not in SPACING:
            raise InputValueError(f"--power-law fits {' or '.join(SPACING)}, not '{name}'")
        try:
            first, last = map(float, ends.split(":"))
        except ValueError:
            raise InputValueError(
                f"--power-law takes a range as in 2:50 or duration=4:100, not '{text}'"
            ) from None
        ranges |= dict.fromkeys([name] if name else SPACING, (first, last))
    return ranges
