"""Films a run as a GIF. Each lattice is reduced to a small frame before the next is computed."""

import io
from base64 import b64encode
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image, ImageDraw, ImageFont

from bml._util import checks
from bml._util.arrays import Cells
from bml._util.atomic import atomic_path
from bml._util.errors import InputValueError
from bml.figures.lattice import lattice_pixels
from bml.files.paths import PathLike, check_output
from bml.model import Model
from bml.model.lattice import in_moving_frame
from bml.model.model import describe_model
from bml.model.rule import Rule
from bml.runs.preparation import PreparedRun, checked_schedule, checked_start, prepare
from bml.runs.run import Run
from bml.runs.stepping import Stepper

_MOST_PIXELS = 640
_CAPTION_PIXELS, _CAPTION_WIDTH = 24, 360
_COLOURS = 32  # More only make the file larger.
_GREYS = range(0, 239, 34)
_FRAME_MS, _LAST_FRAME_MS = 80, 1500


def save_movie(
    path: PathLike,
    lattice: ArrayLike,
    steps: int | None = None,
    *,
    cycles: float | None = None,
    frames: int = checks.DEFAULT_FRAMES,
    co_moving: bool = False,
    start_time: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    skip: float = 0.0,
    turn: float = 0.0,
    seed: int | None = None,
    instance: int | None = None,
    inflow: float | None = None,
    rule: Rule | None = None,
    noise: Literal["per-cell", "sparse"] = "per-cell",
) -> None:
    """Save a movie of a run as a GIF. The other arguments are those of `simulate`.

    Args:
        path: The name of a .gif file. An existing file is replaced.
        frames: The largest number of frames, from 2 to 1000. They are evenly spaced in time.
        co_moving: Whether to follow the cars, so that free-flowing bands stand still. This
            needs a torus.

    Examples:
        >>> bml.save_movie("jam.gif", bml.random_lattice(64, 0.4), cycles=5, frames=20)
    """
    target = check_output(path, [".gif"])
    model = {"skip": skip, "turn": turn, "inflow": inflow, "rule": rule, "noise": noise}
    start = checked_start(lattice, start_time, seed, instance, **model)
    schedule = checked_schedule(start, steps, cycles)
    options = _checked_options(start.model, frames, co_moving)
    film(target, prepare(start, schedule, backend, threads), *options)


@dataclass(frozen=True, repr=False)
class Animation:
    """A movie that plays in a notebook."""

    gif: bytes

    def __repr__(self) -> str:
        return "<A movie that plays in a notebook. Elsewhere, use bml.save_movie.>"

    def _repr_html_(self) -> str:
        data = b64encode(self.gif).decode()
        return f'<img alt="A movie of the lattice" src="data:image/gif;base64,{data}">'


def animate(
    lattice: ArrayLike,
    steps: int | None = None,
    *,
    cycles: float | None = None,
    frames: int = checks.DEFAULT_FRAMES,
    co_moving: bool = False,
    start_time: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    skip: float = 0.0,
    turn: float = 0.0,
    seed: int | None = None,
    instance: int | None = None,
    inflow: float | None = None,
    rule: Rule | None = None,
    noise: Literal["per-cell", "sparse"] = "per-cell",
) -> Animation:
    """Make a movie of a run that plays in a notebook. The arguments are those of `save_movie`.

    Returns:
        An object that a notebook plays when it is the last line of a cell. The movie is stored in
        the notebook, so fewer `frames` make a smaller file. The attribute `gif` holds its bytes.

    Examples:
        >>> bml.animate(bml.random_lattice(64, 0.4), cycles=5, frames=20).gif[:3]
        b'GIF'
    """
    model = {"skip": skip, "turn": turn, "inflow": inflow, "rule": rule, "noise": noise}
    start = checked_start(lattice, start_time, seed, instance, **model)
    schedule = checked_schedule(start, steps, cycles)
    options = _checked_options(start.model, frames, co_moving)
    with io.BytesIO() as gif:
        _write_gif(gif, prepare(start, schedule, backend, threads), *options)
        return Animation(gif.getvalue())


def _checked_options(model: Model, frames: object, co_moving: object) -> tuple[int, bool]:
    co_moving = checks.flag("co_moving", co_moving)
    check_co_moving(model, co_moving)
    return checks.movie_frames("frames", frames), co_moving


def check_co_moving(model: Model, co_moving: bool) -> None:
    if co_moving and model.is_open:
        raise InputValueError("a co-moving frame needs a torus; leave it out, or the inflow")


def film(
    path: Path,
    prepared: PreparedRun,
    frames: int,
    co_moving: bool,
    progress: Callable[[float, float], object] | None = None,
) -> None:
    """Run the simulation and write it to `path` as a GIF. The arguments are not validated."""
    with atomic_path(path) as partial:
        _write_gif(partial, prepared, frames, co_moving, progress)


def _write_gif(
    file: Path | io.BytesIO,
    prepared: PreparedRun,
    frames: int,
    co_moving: bool,
    progress: Callable[[float, float], object] | None = None,
) -> None:
    stepper, start_time = Stepper(prepared), prepared.start.time
    times = frame_times(start_time, prepared.schedule.steps, frames)

    def images() -> Iterator[Image.Image]:
        for time in times:
            stepper.go_to(time)
            if progress:
                progress(time - start_time, prepared.schedule.steps)
            lattice = stepper.lattice()
            yield _frame(in_moving_frame(lattice, start_time, time) if co_moving else lattice, time)

    later = images()
    durations = [_FRAME_MS] * (len(times) - 1) + [_LAST_FRAME_MS]
    # Pillow's optimiser spends long looking for still pixels, and traffic has few.
    next(later).save(
        file,
        format="GIF",
        save_all=True,
        append_images=later,
        duration=durations if len(times) > 1 else _LAST_FRAME_MS,
        loop=0,
        optimize=False,
    )


def steps_worth_filming(start_time: int, run: Run) -> int:
    """Return the steps to film: until the run settled, but at least a cycle if it ran that long."""
    steps = run.time - start_time
    if run.settled_at is None:
        return steps
    return min(steps, max(run.settled_at - start_time, run.model.cycle))


def frame_times(start_time: int, steps: int, frames: int) -> list[int]:
    stride = max(1, -(-steps // (frames - 1)))
    if stride > 1:
        stride += stride % 2  # Both species take the same number of steps between frames.
    return [*range(start_time, start_time + steps, stride), start_time + steps]


def _frame(lattice: Cells, time: int) -> Image.Image:
    model = Model(lattice.shape)
    cells = Image.fromarray(lattice_pixels(lattice, _MOST_PIXELS))
    cells = cells.quantize(_COLOURS, method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    zoom = _MOST_PIXELS // max(cells.size)
    cells = cells.resize((zoom * cells.width, zoom * cells.height), Image.Resampling.NEAREST)

    # The caption has palette entries of its own, or it would flicker.
    white, width = len(_GREYS) - 1, max(cells.width, _CAPTION_WIDTH * (not model.is_square))
    caption = Image.new("L", (width, _CAPTION_PIXELS), white)
    text = f"{describe_model(model)}    t = {time:,}    {time / model.cycle:.2f} cycles"
    ImageDraw.Draw(caption).text((6, 3), text, fill=0, font=ImageFont.load_default(14))
    margins = (0, 0), (0, width - cells.width)
    body = np.pad(np.asarray(cells) + len(_GREYS), margins, constant_values=white)
    frame = Image.fromarray(np.vstack([np.asarray(caption), body]))
    frame.putpalette([*np.repeat(_GREYS, 3).tolist(), *(cells.getpalette() or [])])
    return frame
