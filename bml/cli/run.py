"""`bml run`."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bml._util import checks
from bml._util.errors import InputValueError
from bml._util.signals import deferred_interrupts
from bml.cli.options import (
    BackendName,
    EveryOption,
    Exact,
    HShare,
    Json,
    Overwrite,
    Threads,
    integer_option,
    option,
    parse_every,
)
from bml.cli.output import note, print_json, progress_bar, showing_notes
from bml.cli.start import (
    CellsOption,
    DensityOption,
    FlipOption,
    GivenStart,
    InstanceOption,
    SeedOption,
    ShapeOption,
    SizeOption,
    SkipOption,
    SourceOption,
    StartTimeOption,
    TransposeOption,
    TurnOption,
)

if TYPE_CHECKING:
    from bml._util.arrays import Cells
    from bml.files.outputs import Outputs
    from bml.runs.preparation import RunOptions
    from bml.runs.run import Run

EXAMPLE = (
    "Example: bml run --size 512 --density 0.25 --save end.npz --plot D.png\n\n"
    "Continue it: bml run --from end.npz --cycles 10 --save end.npz"
)

_DEFAULT_CYCLES = 100


_Steps = Annotated[
    int | None, integer_option("--steps", "N", "Length in steps; each moves one species.")
]
_Cycles = Annotated[
    float | None,
    option(
        "--cycles", "C", f"Length in cycles of twice the longer side.  [default: {_DEFAULT_CYCLES}]"
    ),
]
_Save = Annotated[
    list[Path] | None,
    option(
        "--save",
        "FILE",
        "Save the final lattice: .npz (keeps the time), .npy, .csv, .tsv, .txt or .dat, "
        "in the convention of --from; or a picture: .png, .pdf or .svg. May be repeated.",
    ),
]
_Series = Annotated[Path | None, option("--series", "FILE.csv", "Save every sample.")]
_Plot = Annotated[
    Path | None, option("--plot", "FILE", "Plot D and velocity against time: .png, .pdf or .svg.")
]
_Movie = Annotated[Path | None, option("--movie", "FILE.gif", "Film the run until it settles.")]
_Frames = Annotated[
    int | None,
    integer_option("--frames", "N", f"Most frames to film.  [default: {checks.DEFAULT_FRAMES}]"),
]
_CoMoving = Annotated[
    bool, typer.Option("--co-moving", help="Film in the frame where free bands stand still.")
]


def run(
    size: SizeOption = None,
    density: DensityOption = None,
    seed: SeedOption = None,
    instance: InstanceOption = None,
    h_share: HShare = None,
    exact: Exact = False,
    source: SourceOption = None,
    shape: ShapeOption = None,
    transpose: TransposeOption = False,
    cells: CellsOption = None,
    flip: FlipOption = False,
    skip: SkipOption = 0.0,
    turn: TurnOption = 0.0,
    start_time: StartTimeOption = None,
    steps: _Steps = None,
    cycles: _Cycles = None,
    every: EveryOption = "2",
    backend: BackendName = "auto",
    threads: Threads = None,
    save: _Save = None,
    series: _Series = None,
    plot: _Plot = None,
    movie: _Movie = None,
    frames: _Frames = None,
    co_moving: _CoMoving = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Evolve one lattice, random or from a file, and say how it ended.

    A run with any output file keeps a checkpoint beside it, from which the same command resumes.
    """
    from bml.files import lost_time_warning
    from bml.files.convention import Convention
    from bml.files.outputs import Outputs
    from bml.model import Model

    if steps is not None and cycles is not None:
        raise InputValueError("give either --steps or --cycles, not both")
    frames = _movie_frames(movie, frames, co_moving)
    outputs = Outputs.checked(
        save or [], series, plot, movie, Convention.checked(cells, flip, transpose)
    )
    start, options = GivenStart(
        size,
        density,
        seed,
        instance,
        h_share,
        exact,
        source,
        shape,
        transpose,
        cells,
        flip,
        start_time,
        skip,
        turn,
    ).load()
    options = options._replace(every=parse_every(every), backend=backend, threads=threads)
    outputs.protect_existing(source, overwrite)
    if steps is None:
        steps = Model(start.shape).steps_in(_DEFAULT_CYCLES if cycles is None else cycles)

    with showing_notes():
        result = _run_and_write(start, steps, options, outputs, overwrite)
    for path in outputs.lattices:
        if warning := lost_time_warning(path, result.time):
            note(f"Warning: {warning}")
    if outputs.movie:
        from bml.files.movie import film, steps_worth_filming
        from bml.runs.preparation import prepare

        # Only a finished run can tell which stretch is worth showing, so it is run again.
        again = options._replace(every=None, backend=result.backend)
        prepared = prepare(start, steps_worth_filming(options.start_time, result), None, again)
        with progress_bar("Filming") as update:
            film(outputs.movie, prepared, frames, co_moving, update)
    if as_json:
        print_json(_record(result, options.start_time, outputs))
    else:
        _print_summary(result, outputs)


def _movie_frames(movie: Path | None, frames: int | None, co_moving: bool) -> int:
    if movie is None and (frames is not None or co_moving):
        raise InputValueError("--frames and --co-moving need --movie FILE.gif")
    return checks.DEFAULT_FRAMES if frames is None else checks.movie_frames("--frames", frames)


def _run_and_write(
    start: Cells, steps: int, options: RunOptions, outputs: Outputs, overwrite: bool
) -> Run:
    from bml.files.checkpoints import CheckpointFiles
    from bml.runs.preparation import prepare
    from bml.runs.simulation import Simulation

    if not outputs.paths:
        with progress_bar("Running") as update:
            simulation = Simulation.of(prepare(start, steps, None, options))
            return simulation.finish(lambda done: update(done, steps))

    files = CheckpointFiles(outputs, start, steps, options)
    if checkpoint := files.load(overwrite):
        note(f"Resuming at t = {checkpoint.position.time:,}, from {files.paths[0]}")
        simulation = Simulation.resume(checkpoint, steps, options)
    else:
        simulation = Simulation.of(prepare(start, steps, None, options))

    def between_calls(done: int) -> None:
        update(done, steps)
        if not must_stop():
            files.save_if_due(simulation)
        elif (time := files.save(simulation)) is not None:
            note(
                f"Stopped at t = {time:,} of {options.start_time + steps:,}. The unfinished run is "
                f"in {' and '.join(map(str, files.paths))}. The same command continues it."
            )
            raise KeyboardInterrupt

    # In the middle of a backend's call there is no lattice to save.
    with deferred_interrupts() as must_stop, progress_bar("Running") as update:
        result = simulation.finish(between_calls)
        _write(outputs, result)
        files.remove()
        if must_stop() and outputs.movie:
            note(f"Stopped before filming. The run is complete, but {outputs.movie} is not made.")
            raise KeyboardInterrupt
    return result


def _write(outputs: Outputs, result: Run) -> None:
    from bml.files import write_lattice
    from bml.files.series import write_series

    for path in outputs.lattices:
        write_lattice(path, result.lattice, result.time, outputs.convention)
    if outputs.series:
        write_series(outputs.series, result)
    if outputs.plot:
        from bml.figures.run import save_plot
        from bml.figures.style import model_label

        outcome = "periodic" if result.period else result.outcome
        title = f"{model_label(result.model)}, $p$ = {result.density:.4g}: {outcome}"
        save_plot(outputs.plot, result, title)


def _print_summary(result: Run, outputs: Outputs) -> None:
    from bml.runs.run import describe

    for topic, text in [*describe(result).items(), *(("wrote", path) for path in outputs.paths)]:
        typer.echo(f"{topic:<13}{text}")


def _record(result: Run, start_time: int, outputs: Outputs) -> dict[str, object]:
    from bml.files.series import COLUMNS

    last = {name: getattr(result, name)[-1].item() for name in COLUMNS}
    return {
        **{name: getattr(result, name) for name in ("size", "density", "h_cars", "v_cars")},
        "start_time": start_time,
        **{name: getattr(result, name) for name in ("time", "outcome", "settled_at")},
        **{name: getattr(result, name) for name in ("shape", "skip", "turn")},
        **{name: getattr(result, name) for name in ("period", "period_velocity")},
        "final_velocity": _or_null(result.final_velocity),
        "last_sample": {name: _or_null(value) for name, value in last.items()},
        "backend": result.backend,
        "backend_reason": result.backend_reason,
        "files": [str(path) for path in outputs.paths],
    }


def _or_null(value: float) -> float | None:
    return None if math.isnan(value) else value
