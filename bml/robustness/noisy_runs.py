"""Runs with noise that begin in free flow, and their means over the two halves of a window."""

import threading
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bml._util.atomic import atomic_path
from bml._util.errors import InputValueError
from bml.model import Model
from bml.model.random_start import random_lattice
from bml.robustness.scales import KINDS, PARTS, RELAXATION_CYCLES, SAMPLES_PER_PART, StudyScale
from bml.runs.simulation import simulate

_SECONDS_BETWEEN_SAVES = 2.0


class NoisyRun(NamedTuple):
    size: int
    density: float
    kind: str
    chance: float
    instance: int
    gap: int
    """The steps between samples."""


_MEASURED = ["outcome", "delay_first", "delay_second", "D_first", "D_second"]


def plan_runs(scale: StudyScale, relaxed: pd.DataFrame) -> list[NoisyRun]:
    """`relaxed` has the runs of the avalanches' sweep, so noise starts where their chains do."""
    starts = relaxed[
        (relaxed["outcome"] == "free-flow")
        & relaxed["size"].isin(list(scale.noise_cycles))
        & relaxed["density"].isin(scale.noise_densities)
    ][["size", "density", "instance"]]
    return [
        NoisyRun(size, p, kind, chance, instance, scale.gap(Model.square(size), p, chance))
        for (size, p, instance), kind, chance in product(
            starts.itertuples(index=False, name=None), KINDS, scale.chances
        )
    ]


def run_all(
    runs: list[NoisyRun], file: Path, backend: str, cores: int, progress: Callable[[float], object]
) -> pd.DataFrame:
    """Return a row for each run. `file` keeps those that have finished, to resume from."""
    rows, stopped = _read(file), threading.Event()

    def stop_if_asked(steps: int) -> None:
        if stopped.is_set():
            raise CancelledError

    def save() -> pd.DataFrame:
        found = [[*run, *rows[run]] for run in runs if run in rows]
        table = pd.DataFrame(found, columns=[*NoisyRun._fields, *_MEASURED])
        with atomic_path(file) as partial:
            table.to_csv(partial, index=False)
        return table

    with ThreadPoolExecutor(cores) as pool:
        pending = {
            pool.submit(measure, run, backend, stop_if_asked): run
            for run in runs
            if run not in rows
        }
        try:
            while pending:
                for future in wait(pending, _SECONDS_BETWEEN_SAVES, FIRST_EXCEPTION).done:
                    rows[pending.pop(future)] = future.result()
                save()
                progress(1 - len(pending) / len(runs))
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)
    return save()


def measure(
    run: NoisyRun, backend: str, progress: Callable[[int], object] | None = None
) -> list[Any]:
    """The outcome; then 1 - velocity, and then D, over each half of the window."""
    start = random_lattice(run.size, run.density, instance=run.instance)
    flowing = simulate(start, cycles=RELAXATION_CYCLES, every=None, backend=backend, threads=1)
    samples = PARTS * SAMPLES_PER_PART
    noise: dict[str, Any] = {run.kind: run.chance, "instance": run.instance}
    result = simulate(
        flowing.lattice,
        samples * run.gap,
        every=run.gap,
        density=run.density,
        backend=backend,
        threads=1,
        progress=progress,
        **noise,
    )
    # A series ends when the run jams. It then keeps its D, and no car moves.
    velocity = np.pad(result.velocity, (0, samples + 1 - len(result.t)))
    D = np.pad(result.D, (0, samples + 1 - len(result.t)), "edge")
    halves = (series[1:].reshape(PARTS, -1)[-2:].mean(axis=1) for series in (1 - velocity, D))
    return [result.outcome, *np.concatenate(list(halves)).tolist()]


def _read(file: Path) -> dict[NoisyRun, list[Any]]:
    if not file.exists():
        return {}
    try:
        # Python's own parser keeps every bit, which not every version of pandas does.
        exact = dict.fromkeys(["density", "chance", *_MEASURED[1:]], float)
        table = pd.read_csv(file, converters=exact)[[*NoisyRun._fields, *_MEASURED]]
    except (KeyError, ValueError) as error:
        raise InputValueError(f"{file} is damaged; delete it to make those runs again") from error
    labels = len(NoisyRun._fields)
    return {NoisyRun(*row[:labels]): list(row[labels:]) for row in table.itertuples(index=False)}
