"""Runs the study into a folder, and writes its tables and figures there."""

from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bml._util.atomic import atomic_path
from bml._util.errors import InputValueError
from bml.backend.registry import device_names
from bml.figures.ensembles import save_png_and_pdf
from bml.robustness import figures, tables
from bml.robustness.noisy_runs import plan_runs, run_all
from bml.robustness.scales import StudyScale
from bml.sweeps.driver import local_cores, run_request
from bml.sweeps.storage.folder import Folder, foreign_files, require_directory


def run_study(
    out: Path,
    scale: StudyScale,
    backend: str,
    workers: int | None,
    progress: Callable[[float], object],
) -> dict[str, pd.DataFrame]:
    """Return the tables by name. Whatever `out` already holds of the study is used."""
    require_directory(out)
    folder, cores = Folder(out / "avalanches"), local_cores(backend, workers)
    if not folder.manifest_file.exists() and set(foreign_files(out)) - {folder.path.name}:
        raise InputValueError(f"{out} holds other files; choose a new or empty folder")

    def stage(begin: float, end: float) -> Callable[[float], object]:
        return lambda fraction: progress(begin + (end - begin) * fraction)

    chains = run_request(scale.avalanche_request(), folder, backend, cores, None, stage(0, 0.2))
    by_density = run_request(
        scale.density_request(), Folder(out / "densities"), backend, cores, None, stage(0.2, 0.4)
    )
    planned, device = plan_runs(scale, chains.runs()), device_names(backend)[0]
    runs = run_all(planned, out / "noisy_runs.csv", device, cores, stage(0.4, 1))

    avalanches = tables.avalanche_table(chains.avalanches(), scale.stalls)
    noise = tables.noise_table(runs, avalanches)
    results = {
        "avalanches": avalanches,
        "noise": noise,
        "departures": tables.departure_table(noise, avalanches),
    }
    for name, table in results.items():
        with atomic_path(out / f"{name}.csv") as partial:
            table.to_csv(partial, index=False)
    save_png_and_pdf(figures.noise_figure(noise), out / "noise")
    save_png_and_pdf(figures.halves_figure(noise), out / "halves")
    save_png_and_pdf(figures.avalanche_figure(avalanches), out / "avalanches")
    save_png_and_pdf(figures.density_figure(by_density.summary), out / "densities")
    return results
