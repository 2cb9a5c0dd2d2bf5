"""Runs the study into a folder, and writes its tables and figures there."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import pandas as pd

from bml._util.errors import InputValueError
from bml.figures.ensembles import save_png_and_pdf
from bml.files.own_files import require_own, writing_into
from bml.robustness import figures, tables
from bml.robustness.scales import StudyScale
from bml.sweeps.driver import run_request
from bml.sweeps.parameters import Request
from bml.sweeps.result import Sweep
from bml.sweeps.storage.folder import Folder, foreign_files, require_directory
from bml.sweeps.workers.tasks import jobs_for


def run_study(
    out: Path,
    scale: StudyScale,
    backend: str,
    workers: int | None,
    progress: Callable[[float], object],
    overwrite: bool = False,
) -> dict[str, pd.DataFrame]:
    """Run what `out` lacks of the study, write its files, and return the tables by name."""
    require_directory(out)
    has_begun = Folder(out / "avalanches").manifest_file.exists()
    if not has_begun and set(foreign_files(out)) - {"avalanches"}:
        raise InputValueError(f"{out} holds other files; choose a new or empty folder")
    require_own(out, ["avalanches.csv"], overwrite)
    requests = {"avalanches": scale.avalanche_request(), "densities": scale.density_request()}
    requests |= {f"noise/{name}": request for name, request in scale.noise_requests().items()}
    chains, by_density, *noisy = _run_sweeps(requests, out, backend, workers, progress)

    runs = pd.concat(map(tables.noisy_runs, noisy), ignore_index=True)
    _keep_older_tables(out)
    avalanches = tables.avalanche_table(chains.avalanches(), scale.stalls)
    noise = tables.noise_table(runs, avalanches)
    results = {
        "avalanches": avalanches,
        "noise": noise,
        "departures": tables.departure_table(noise, avalanches),
    }
    with writing_into(out, overwrite) as new:
        for name, table in (results | {"noisy_runs": runs}).items():
            table.to_csv(new / f"{name}.csv", index=False)
        save_png_and_pdf(figures.noise_figure(noise), new / "noise")
        save_png_and_pdf(figures.halves_figure(noise), new / "halves")
        save_png_and_pdf(figures.avalanche_figure(avalanches), new / "avalanches")
        save_png_and_pdf(figures.density_figure(by_density.summary), new / "densities")
    return results


def _run_sweeps(
    requests: dict[str, Request],
    out: Path,
    backend: str,
    workers: int | None,
    progress: Callable[[float], object],
) -> Iterator[Sweep]:
    jobs = (jobs_for(each.everything, 1).values() for each in requests.values())
    seconds = [math.fsum(job.work / job.guessed_rate for job in some) for some in jobs]
    for number, (name, request) in enumerate(requests.items()):

        def report(fraction: float, number: int = number) -> None:
            progress((sum(seconds[:number]) + fraction * seconds[number]) / sum(seconds))

        yield run_request(request, Folder(out / name), backend, workers, None, report)


def _keep_older_tables(out: Path) -> None:
    """Rename the tables of version 0.3.0, whose shorter noisy runs were in no sweep folder."""
    if (runs := out / "noisy_runs.csv").exists() and b"cycles" not in runs.read_bytes():
        for file in filter(Path.exists, [out / "noise.csv", out / "departures.csv", runs]):
            file.rename(file.with_stem(f"{file.stem}-0.3.0"))
