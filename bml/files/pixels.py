"""Reads and writes lattices as pictures with one pixel for each cell, in three colours."""

from pathlib import Path
from typing import IO

import numpy as np
from PIL import Image, ImageColor, ImageOps, UnidentifiedImageError

from bml._util.arrays import Cells
from bml._util.errors import InputValueError
from bml.files.convention import CellValues
from bml.model.lattice import checked_shape

_ADVICE = "name the colours of the cells, as in --cells '#ffffff,#ff0000,#0000ff'"


def colours_of(values: CellValues) -> list[tuple[int, ...]]:
    try:
        colours = [ImageColor.getrgb(name)[:3] for name in values.names]
    except ValueError as error:
        raise InputValueError(f"{error}; for a picture, {_ADVICE}") from None
    if len(set(colours)) < len(colours):
        raise InputValueError(f"cells must be three different colours, not {values.names}")
    return list(colours)


def read_pixels(path: Path, values: CellValues) -> Cells:
    """Read a lattice from a picture, whose three colours are given by `values`.

    If `values` are whole numbers, they are matched to grey levels instead.
    """
    with path.open("rb") as file:
        try:
            picture = Image.open(file)
            checked_shape(picture.size[::-1])
            if getattr(picture, "n_frames", 1) > 1:
                raise InputValueError("it has several frames; save the one to start from")
            picture.load()
            ImageOps.exif_transpose(picture, in_place=True)
        except InputValueError:
            raise
        except UnidentifiedImageError:
            raise InputValueError("it is damaged, or is not a picture") from None
        except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
            raise InputValueError(f"it cannot be read as a picture ({error})") from error
    are_numbers = all(name.isdecimal() for name in values.names)
    if are_numbers and picture.mode != "P" and len(picture.getbands()) == 1:
        return values.decode(np.array(picture))
    # Transparent pixels look white in most viewers.
    flat = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture.convert("RGBA"))
    if (found := flat.getcolors(3)) is None:
        raise InputValueError(
            "it has more than three colours; a picture needs one pixel for each cell, "
            "and no legend, smoothing or lossy compression"
        )
    codes = np.asarray(flat).view(">u4")[..., 0] >> 8
    listed = " and ".join(sorted(f"#{bytes(colour[:3]).hex()}" for _, colour in found))  # type: ignore[index]
    if are_numbers and (codes == (codes & 0xFF) * 0x010101).all():
        return values.decode((codes & 0xFF).astype(np.uint8))
    if are_numbers:
        raise InputValueError(f"it has the colours {listed}; {_ADVICE}")
    matches = [codes == int.from_bytes(bytes(colour)) for colour in colours_of(values)]
    if not np.logical_or.reduce(matches).all():
        raise InputValueError(f"it has the colours {listed}, but {values.requirement}")
    return np.asarray(matches[1] + np.uint8(2) * matches[2])


def write_pixels(file: IO[bytes], lattice: Cells, values: CellValues, suffix: str) -> None:
    pixels = np.array(colours_of(values), np.uint8)[lattice]
    Image.fromarray(pixels).save(file, Image.registered_extensions()[suffix])
