from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bml._util.errors import InputValueError
from bml.cli.ensembles import Workers, print_frame, records, watching_sweep
from bml.cli.options import BackendName, Json, Overwrite, option
from bml.cli.output import note, print_json

if TYPE_CHECKING:
    import pandas as pd

EXAMPLE = "Example: bml robustness --scale quick --out runs/robustness"


def robustness(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or one to resume.")],
    scale: Annotated[
        str,
        option("--scale", "quick|full", "On two cores, about a minute or two hours."),
    ] = "quick",
    backend: BackendName = "auto",
    workers: Workers = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Measure how free flow stands up to single stalls, and to noise of every strength."""
    from bml.robustness.scales import SCALES
    from bml.robustness.study import run_study

    if scale not in SCALES:
        raise InputValueError(f"--scale takes {' or '.join(SCALES)}, not '{scale}'")
    with watching_sweep() as progress:
        tables = run_study(out, SCALES[scale], backend, workers, progress, overwrite)
    if as_json:
        print_json({name: records(table) for name, table in tables.items()})
    else:
        _print_summary(**tables)
    note(f"The figures and the tables are in {out}")


def _print_summary(
    avalanches: "pd.DataFrame", noise: "pd.DataFrame", departures: "pd.DataFrame"
) -> None:
    from bml.sweeps.display import with_error

    rows = avalanches.merge(departures, how="left", on=["size", "density"])
    table = rows[["size", "density", "chains"]].astype(str).set_axis(["L", "p", "chains"], axis=1)
    titles = {"lost_at_first": "lost moves at first", "lost": "later", "duration": "duration"}
    for name, title in titles.items():
        table[title] = list(map(with_error, rows[name], rows[f"{name}_sem"]))
    table["skip at half the prediction"] = rows["chance"].map("{:.1e}".format).replace("nan", "-")
    print_frame(table)
    stalls, jammed, unsettled = avalanches[["stalls", "jammed", "unsettled"]].sum()
    print(
        f"\nOf {stalls:,} stalls, {jammed} led to a jam and {unsettled} never settled. "
        f"Of {noise['runs'].sum():,} noisy runs, {noise['jammed'].sum()} jammed.\n"
        f"The lost moves differ between the halves of a chain's window at "
        f"{(~avalanches['lost_halves_agree']).sum()} of {len(avalanches)} points; by chance alone, "
        f"one in twenty would.\nUnder noise, {noise['drifting'].sum()} of {len(noise)} points "
        "still drift. They are marked in noise.csv and the figures; quote them with their cycles."
    )
