from pathlib import Path
from typing import Annotated

import typer

from bml._util.checks import LOG
from bml._util.errors import InputValueError
from bml.cli.ensembles import Scheduler, Workers, print_frame, records, watching_sweep
from bml.cli.options import Devices, Json, Overwrite
from bml.cli.output import note, print_json, progress_bar

EXAMPLE = "Example: bml reproduce --scale quick --out runs/paper"


def reproduce(
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new folder, or one to resume.")],
    scale: Annotated[
        str,
        typer.Option(
            metavar="quick|paper|large",
            help="quick takes minutes; paper uses the paper's sizes and numbers of runs; "
            "large has more runs, to resolve how tau depends on the size.",
        ),
    ] = "quick",
    backend: Devices = "auto",
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Reproduce the paper's Figures 1 to 4 and its counts, and compare with the published values.

    The paper is Hertzberg Rabinovich, Biham and Katzav, "Structure and dynamics in the low-density
    phase of a two-dimensional cellular automaton model of traffic flow".
    """
    from bml.files.own_files import require_own, writing_into
    from bml.paper.scales import SCALES
    from bml.sweeps.driver import run_request
    from bml.sweeps.storage.folder import Folder, foreign_files, require_directory

    if scale not in SCALES:
        raise InputValueError(f"--scale takes {', '.join(SCALES)}, not '{scale}'")
    require_directory(out)
    folder = Folder(out / "sweep")
    if not folder.manifest_file.exists() and set(foreign_files(out)) - {folder.path.name}:
        raise InputValueError(f"{out} holds other files; choose a new or empty folder")
    require_own(out, ["comparison.csv", "comparison.md"], overwrite)
    # A folder from before log sampling resumes as it began.
    every = folder.manifest().request.settings.every if folder.manifest_file.exists() else LOG
    request = SCALES[scale].request(every)
    with watching_sweep() as progress:
        result = run_request(request, folder, backend, workers, scheduler, progress)

    from bml.paper import report
    from bml.paper.comparison import CRITERION

    with progress_bar("Fitting and drawing"), writing_into(out, overwrite) as new:
        comparison = report.write_report(new, result, SCALES[scale])
    if as_json:
        seconds = report.wall_seconds(result)
        print_json({"comparison": records(comparison), "rule": CRITERION, "seconds": seconds})
    else:
        print_frame(report.readable(comparison))
        print(f"\n{CRITERION}\n\n{report.effort(result)}")
    note(f"The figures, comparison.md and comparison.csv are in {out}")
