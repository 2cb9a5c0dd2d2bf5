"""Lattices and series in files. The suffix of a path names its format."""

import warnings
from pathlib import Path
from typing import Literal, overload

from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Cells
from bml._util.atomic import atomic_path
from bml._util.errors import InputError, InputValueError
from bml.files import binary, text
from bml.files.paths import PICTURE_SUFFIXES, PathLike, check_output, check_suffix
from bml.model.lattice import as_lattice

LOAD_SUFFIXES = (".npz", ".npy", *text.SEPARATORS)
SAVE_SUFFIXES = (*LOAD_SUFFIXES, *PICTURE_SUFFIXES)


@overload
def load_lattice(
    path: PathLike, *, return_time: Literal[False] = False, shape: tuple[int, int] | None = None
) -> Cells: ...
@overload
def load_lattice(
    path: PathLike, *, return_time: Literal[True], shape: tuple[int, int] | None = None
) -> tuple[Cells, int]: ...
def load_lattice(
    path: PathLike, *, return_time: bool = False, shape: tuple[int, int] | None = None
) -> Cells | tuple[Cells, int]:
    """Read a lattice from a .npz, .npy, .csv, .tsv or .txt file, as a uint8 array.

    Args:
        path: The file. Nothing in it is ever unpickled.
        return_time: Return `(lattice, time)`, for use as `start_time`. Only .npz files carry a
            time; for the rest it is 0. Without this, an odd time gives a warning.
        shape: The rows and columns that it must have. This says whether a first line or column
            of text that reads 0, 1, 2 holds cells or only numbers them.

    Raises:
        ValueError: The file is not a table of 0, 1 and 2, or can be read in two ways.
        OSError: It cannot be opened.
    """
    path = check_suffix(path, LOAD_SUFFIXES)
    shape = None if shape is None else checks.lattice_shape(shape)
    try:
        match path.suffix.lower():
            case ".npz":
                lattice, time = binary.read_npz(path)
            case ".npy":
                lattice, time = binary.read_npy(path), 0
            case _:
                lattice, time = text.read_text(path, shape), 0
        if shape and lattice.shape != shape:
            raise text.wrong_shape(lattice.shape, shape)
    except InputError as error:
        raise InputValueError(f"{path}: {error}") from error
    if return_time:
        return lattice, time
    if time % 2:
        warnings.warn(
            f"{path} was saved at the odd time {time}, so the V cars move next; to continue the "
            "run, load it with return_time=True and pass that time as start_time",
            stacklevel=2,
        )
    return lattice


def save_lattice(path: PathLike, lattice: ArrayLike, time: int = 0) -> None:
    """Write a lattice atomically, replacing any file at `path`.

    Args:
        path: A .npz, .npy, .csv, .tsv or .txt file; or .png, .pdf or .svg for a picture.
        lattice: A 2-D array of 0 (empty), 1 (H car) and 2 (V car).
        time: The step at which it stands. A .npz keeps it and a picture shows it. The other
            formats cannot, and an odd time, at which the V cars move next, gives a warning.
    """
    target = check_output(path, SAVE_SUFFIXES)
    cells = as_lattice(lattice)
    time = checks.whole_number("time", time)
    if warning := lost_time_warning(target, time):
        warnings.warn(warning, stacklevel=2)
    write_lattice(target, cells, time)


def lost_time_warning(path: Path, time: int) -> str | None:
    """What to tell a user who would lose track of whose turn it is."""
    if time % 2 == 0 or path.suffix.lower() in (".npz", *PICTURE_SUFFIXES):
        return None
    return (
        f"{path.name} cannot record the odd time {time}, at which the V cars move next; "
        f"save a .npz instead, or give {time} as the start time when you continue"
    )


def write_lattice(path: Path, lattice: Cells, time: int) -> None:
    """`save_lattice` for arguments that are already checked."""
    suffix = path.suffix.lower()
    if suffix in PICTURE_SUFFIXES:
        from bml.figures.lattice import save_picture

        save_picture(path, lattice, time)
        return
    with atomic_path(path) as partial, partial.open("wb") as file:
        match suffix:
            case ".npz":
                binary.write_npz(file, lattice, time)
            case ".npy":
                binary.write_npy(file, lattice)
            case _:
                text.write_text(file, lattice, text.SEPARATORS[suffix])
