"""`bml sweep`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bml._util.errors import InputValueError
from bml.cli.ensembles import (
    Scheduler,
    Workers,
    note_if_partial,
    print_frame,
    print_summary,
    watching_sweep,
)
from bml.cli.options import (
    Devices,
    EveryOption,
    Exact,
    HShare,
    Json,
    integer_option,
    option,
    parse_every,
    parse_fractions,
    parse_sizes,
)
from bml.cli.output import note, print_json, showing_notes

if TYPE_CHECKING:
    from bml.sweeps.estimate import Estimate
    from bml.sweeps.result import Sweep

EXAMPLE = "Example: bml sweep --size 256,1024 --density 0.05:0.25:0.05 --every log --out runs/a"


def sweep(
    size: Annotated[
        list[str],
        typer.Option(metavar="LIST", help="Sides L or shapes: 256,89x144 or first:last:step."),
    ],
    density: Annotated[
        list[str], typer.Option(metavar="LIST", help="Cars per cell: 0.1,0.2 or first:last:step.")
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A new folder, or a sweep to resume or extend."),
    ] = None,
    instances: Annotated[int, integer_option("--instances", "N", "Runs at each point.")] = 100,
    cycles: Annotated[
        float,
        typer.Option(metavar="N", help="Length of a run, in cycles of twice the longer side."),
    ] = 100,
    seed: Annotated[int, integer_option("--seed", "N", "Selects the ensembles.")] = 0,
    every: EveryOption = "2",
    skip: Annotated[
        list[str] | None, option("--skip", "LIST", "Chances that a free car stays.  [default: 0]")
    ] = None,
    turn: Annotated[
        list[str] | None,
        option("--turn", "LIST", "Chances that a car takes the other direction.  [default: 0]"),
    ] = None,
    h_share: HShare = None,
    exact: Exact = False,
    backend: Devices = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only estimate the time, memory and disk.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Run ensembles over sizes, densities and noise.

    The same command resumes a sweep that was stopped, and a larger or longer one adds only what is
    missing.
    """
    axes = {
        "sizes": parse_sizes(*size),
        "densities": parse_fractions("--density", *density),
        "skips": parse_fractions("--skip", *skip or ["0"]),
        "turns": parse_fractions("--turn", *turn or ["0"]),
    }
    if out is None and not dry_run:
        raise InputValueError("give a folder for the results, with --out DIR")
    if dry_run and scheduler is not None:
        raise InputValueError("--dry-run estimates for this machine; drop --scheduler")

    from bml.sweeps.driver import run_request
    from bml.sweeps.estimate import estimate
    from bml.sweeps.parameters import Request, Settings
    from bml.sweeps.storage.folder import Folder

    h_share = 0.5 if h_share is None else h_share
    settings = Settings.checked(cycles, seed, parse_every(every), h_share, exact)
    request = Request.grid(settings, instances, **axes)
    folder = None if out is None else Folder(out)
    if dry_run:
        with showing_notes():
            _print_estimate(estimate(request, folder, backend, workers), as_json)
        return

    with watching_sweep() as progress:
        result = run_request(request, folder, backend, workers, scheduler, progress)
    print_summary(result, as_json)
    note_if_partial(result)
    assert out is not None
    drawn = ", with D(t) in distance.png" if _plot_distance(result, out / "distance.png") else ""
    note(f"Results are in {out}{drawn}. For fits and more figures: bml plot {out}")


def _plot_distance(result: "Sweep", path: Path) -> bool:
    from bml.figures.curves import Curves
    from bml.figures.ensembles import series_figure
    from bml.figures.style import is_empty, save_figure

    figure = series_figure([Curves.of(point) for point in result.points()], "D")
    if is_empty(figure):
        return False
    save_figure(figure, path)
    return True


def _print_estimate(points: list["Estimate"], as_json: bool) -> None:
    import pandas as pd

    from bml._util.machine import format_bytes
    from bml.sweeps.display import duration, point_columns

    seconds = sum(point.seconds for point in points)
    memory = max((point.memory_bytes for point in points), default=0)
    disk = sum(point.disk_bytes for point in points)
    if as_json:
        totals = {"seconds": seconds, "memory_bytes": memory, "disk_bytes": disk}
        print_json(totals | {"points": [asdict(point) for point in points]})
    elif not points:
        print("Nothing to do: the folder has all of these instances.")
    else:
        table = point_columns(pd.DataFrame(points))
        table["to run"] = [point.instances for point in points]
        print_frame(table.assign(time=[duration(point.seconds) for point in points]))
        print(f"\nIt would run with {points[0].backend}: {points[0].reason}.")
        print(
            f"About {duration(seconds)}, with at most {format_bytes(memory)} of memory "
            f"and {format_bytes(disk)} of disk."
        )
