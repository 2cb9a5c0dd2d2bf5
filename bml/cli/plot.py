"""`bml plot`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bml._util.errors import InputValueError
from bml.cli.ensembles import note_if_partial, records
from bml.cli.options import Json
from bml.cli.output import note, print_json, print_table, progress_bar, showing_notes

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "Example: bml plot runs/a --gamma free --window 2:20"


def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A sweep folder, finished or not.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where the figures go.  [default: DIR/figures]"),
    ] = None,
    gamma: Annotated[
        str, typer.Option(metavar="X|free", help="The exponent of the power law in the fit.")
    ] = "1.1",
    window: Annotated[
        str,
        typer.Option(
            metavar="FIRST:[LAST]",
            help="The times to fit, in cycles. Without LAST, until 90 % of the runs have settled.",
        ),
    ] = "1:",
    as_json: Json = False,
) -> None:
    """Fit a sweep's relaxation, and draw its figures as PNG and PDF."""
    options = _parse_gamma(gamma), _parse_window(window)

    from bml.analysis import critical_density, fit_relaxation
    from bml.analysis.relaxation import checked_options
    from bml.figures.curves import Curves
    from bml.figures.sweep_report import fit_table, write_report
    from bml.sweeps.result import open_sweep
    from bml.sweeps.storage.folder import require_directory

    exponent, times = checked_options(*options)
    out = out or folder / "figures"
    with showing_notes(), progress_bar("Plotting"):
        result = open_sweep(folder)
        require_directory(out)
        points = [
            Curves.of(point, fit_relaxation(point, gamma=exponent, window=times))
            for point in result.points()
        ]
        if not points:
            raise InputValueError(f"no instance in {folder} has finished yet")
        fits, critical = fit_table(points), critical_density(result)
        files = write_report(out, points, result.summary, critical)
    note_if_partial(result)
    if as_json:
        tables = {"fits": records(fits), "critical_density": records(critical)}
        print_json(tables | {"files": list(map(str, files))})
    else:
        _print_fits(fits)
        _print_transitions(critical, result.summary)
    note(f"Figures and fits.csv are in {out}")


def _print_fits(fits: "pd.DataFrame") -> None:
    from bml.model.model import describe_model, model_of
    from bml.sweeps.display import point_columns, with_error, with_interval

    points, rows = point_columns(fits), []
    remarks: dict[str, list[str]] = {}
    for labels, fit in zip(points.to_numpy().tolist(), fits.to_dict("records"), strict=True):
        row = ["no fit", "-", "-", "-"]
        if not fit["reason"]:
            row = [
                with_interval(fit["tau"], fit["tau_low"], fit["tau_high"]),
                with_error(fit["gamma"], fit["gamma_error"]),
                f"{fit['window_first']:g} to {fit['window_last']:.3g}",
                f"{fit['tau_window_low']:.3g} to {fit['tau_window_high']:.3g}",
            ]
        rows.append(labels + row)
        if remark := fit["reason"] or fit["note"]:
            point = f"{describe_model(model_of(fit))}, p = {fit['density']:g}"
            remarks.setdefault(remark, []).append(point)
    columns = [*points.columns, "tau (95 % interval)", "gamma", "window", "tau in other windows"]
    print_table(columns, rows, "Relaxation, with times in cycles")
    for remark, (first, *others) in remarks.items():
        print(f"{first}{f' and {len(others)} more' if others else ''}: {remark}.")
    print()


def _print_transitions(critical: "pd.DataFrame", summary: "pd.DataFrame") -> None:
    from bml.model.model import describe_model, model_of
    from bml.sweeps.display import with_error

    rows = []
    for row in critical.to_dict("records"):
        model = describe_model(model_of(row))
        for name, column, prefix in (
            ("free flow ends", "p_free", "p_free_"),
            ("mean velocity falls to 0.5", "p_c", ""),
        ):
            found = f"between p = {row[f'{prefix}below']:g} and {row[f'{prefix}above']:g}"
            density = with_error(row[column], row[f"{column}_error"])
            rows.append((model, name, density, row[f"{prefix}reason"] or found))
    title = f"Critical densities, for runs of {critical['cycles'].iloc[0]:g} cycles"
    print_table(["lattice", "where", "density", "found"], rows, title)
    print(
        "Free flow ends where half of the runs reach it, which is what the paper calls p_c.\n"
        "Congestion and noise can also halve the velocity. Of these "
        f"{summary['instances'].sum():,} runs, {summary['jammed'].sum():,} jammed."
    )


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
