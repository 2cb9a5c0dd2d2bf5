"""A run as a GIF. Each lattice is reduced to a small frame before the next is computed."""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from bml._util.arrays import Cells
from bml._util.atomic import atomic_path
from bml.figures.lattice import block_densities, block_side, shade
from bml.model import Model
from bml.model.lattice import h_turns
from bml.model.model import describe_model
from bml.runs.run import Run
from bml.runs.simulation import RunOptions, Simulation

_MOST_PIXELS = 640
_CAPTION_PIXELS, _CAPTION_WIDTH = 24, 360
_COLOURS = 32  # More only make the file larger.
_GREYS = range(0, 239, 34)
_FRAME_MS, _LAST_FRAME_MS = 80, 1500


def save_movie(
    path: Path,
    start: Cells,
    options: RunOptions,
    run: Run,
    *,
    frames: int,
    co_moving: bool = False,
    progress: Callable[[float, float], object] = lambda done, total: None,
) -> None:
    """Replay `run` from `start`. Only a finished run can tell which stretch is worth showing."""
    start_time = options.start_time
    times = frame_times(start_time, run, frames)

    def images() -> Iterator[Image.Image]:
        lattice, now = start, start_time
        for time in times:
            part = options._replace(start_time=now, every=None, backend=run.backend)
            lattice = Simulation.prepare(lattice, time - now, None, part).finish().lattice
            now = time
            progress(time - start_time, times[-1] - start_time)
            yield _frame(ride_along(lattice, start_time, time) if co_moving else lattice, time)

    later = images()
    durations = [_FRAME_MS] * (len(times) - 1) + [_LAST_FRAME_MS]
    with atomic_path(path) as partial:
        # Pillow's optimiser spends long looking for still pixels, and traffic has few.
        next(later).save(
            partial,
            save_all=True,
            append_images=later,
            duration=durations if len(times) > 1 else _LAST_FRAME_MS,
            loop=0,
            optimize=False,
        )


def frame_times(start_time: int, run: Run, frames: int) -> list[int]:
    """Up to `frames` times, which end once the run has settled and a cycle has been shown."""
    end = run.time
    if run.settled_at is not None:
        end = min(end, max(run.settled_at, start_time + run.model.cycle))
    steps = end - start_time
    stride = max(1, -(-steps // (frames - 1)))
    if stride > 1:
        stride += stride % 2  # Both species get the same number of turns between frames.
    return [*range(start_time, end, stride), end]


def ride_along(lattice: Cells, start_time: int, time: int) -> Cells:
    """Shift back by one counter-diagonal per double step, so that free bands stand still."""
    diagonals = int(h_turns(start_time, time))
    up = diagonals // 2
    return np.roll(lattice, (-up, up - diagonals), axis=(0, 1))


def _frame(lattice: Cells, time: int) -> Image.Image:
    model = Model(lattice.shape)
    cells = Image.fromarray(shade(*block_densities(lattice, block_side(model.size, _MOST_PIXELS))))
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
