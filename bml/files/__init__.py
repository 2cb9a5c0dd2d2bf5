"""Lattices and series in files. The suffix of a path names its format."""

from collections.abc import Sequence
from pathlib import Path
from typing import Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Cells
from bml._util.atomic import atomic_path
from bml._util.errors import InputError, InputValueError, warn
from bml.files import binary, golly
from bml.files.convention import OUR_CONVENTION, CellValues, Convention
from bml.files.paths import PICTURE_SUFFIXES, PathLike, check_output, check_suffix
from bml.files.sources import DECOMPRESSORS, source_of
from bml.files.text import json_table, table
from bml.model.lattice import as_lattice

_COMPRESSIBLE = (*table.SEPARATORS, ".json", *golly.SUFFIXES)
_R_SUFFIXES = (".rds", ".rda", ".rdata")
LOAD_SUFFIXES = (".npz", ".npy", ".mat", *_R_SUFFIXES, *_COMPRESSIBLE, *DECOMPRESSORS)
SAVE_SUFFIXES = (".npz", ".npy", *table.SEPARATORS, *PICTURE_SUFFIXES)

_Shape = tuple[int, int] | None
_Values = Sequence[float | str | None] | None


@overload
def load_lattice(
    path: PathLike,
    *,
    return_time: Literal[False] = False,
    shape: _Shape = None,
    transpose: bool = False,
    cells: _Values = None,
    flip: bool = False,
) -> Cells: ...
@overload
def load_lattice(
    path: PathLike,
    *,
    return_time: Literal[True],
    shape: _Shape = None,
    transpose: bool = False,
    cells: _Values = None,
    flip: bool = False,
) -> tuple[Cells, int]: ...
def load_lattice(
    path: PathLike,
    *,
    return_time: bool = False,
    shape: tuple[int, int] | None = None,
    transpose: bool = False,
    cells: Sequence[float | str | None] | None = None,
    flip: bool = False,
) -> Cells | tuple[Cells, int]:
    """Read a lattice from the files of NumPy, MATLAB, R or Golly, or from text or JSON.

    Args:
        path: A .npz, .npy, .mat, .rds, .rda, .RData, .rle, .mc, .csv, .tsv, .txt, .dat or .json
            file. Text and Golly's files may be compressed, as in start.csv.gz. Nothing is ever
            unpickled.
        return_time: Return the time too, for use as `start_time`. Without this, an odd time
            gives a warning.
        shape: The rows and columns that the file holds. This settles whether a first line or
            column of text, such as 0, 1, 2, holds cells.
        transpose: In the file, the cars that move first drive down. Rows and columns are swapped.
        cells: The file's values for an empty cell, an H car and a V car, if they are not 0, 1
            and 2. They may be numbers or words, as in `("white", "red", "blue")`.
        flip: The file's row 0 is at the bottom, so that its V cars drive up. The order of the
            rows is reversed, before any transposing.

    Returns:
        A uint8 array, or with `return_time` the pair of that and the time. The time is 0 for a
        file that has none.

    Raises:
        ValueError: The file is not a table of the three values, or can be read in two ways.
        OSError: The file cannot be opened.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("start.txt").write_text("0 0 2\\n2 1 0\\n")
        >>> bml.load_lattice("start.txt").tolist()
        [[0, 0, 2], [2, 1, 0]]
    """
    path = check_suffix(path, LOAD_SUFFIXES)
    shape = None if shape is None else checks.lattice_shape(shape)
    convention = Convention.checked(cells, flip, transpose)
    try:
        lattice, time = _read(path, shape, convention.values)
        if shape and lattice.shape != shape:
            raise table.wrong_shape(lattice.shape, shape)
    except InputError as error:
        raise InputValueError(f"{path}: {error}") from error
    lattice = convention.from_file(lattice)
    if return_time:
        return lattice, time
    if time % 2:
        warn(
            f"{path} was saved at the odd time {time}, so the V cars move next; to continue the "
            "run, load it with return_time=True and pass that time as start_time"
        )
    return lattice


def _read(path: Path, shape: _Shape, values: CellValues) -> tuple[Cells, int]:
    suffix = path.suffix.lower()
    if suffix in (".npz", ".npy"):
        array, time = binary.read_npz(path) if suffix == ".npz" else (binary.read_npy(path), 0)
        return values.decode(array), time
    if suffix == ".mat":
        from bml.files.matlab import read_mat

        return read_mat(path, values)
    if suffix in _R_SUFFIXES:
        from bml.files.r_data import read_r

        return read_r(path, values)
    if suffix in DECOMPRESSORS and Path(path.stem).suffix.lower() not in _COMPRESSIBLE:
        raise InputValueError(f"before {path.suffix} must come one of {', '.join(_COMPRESSIBLE)}")
    if (source := source_of(path, suffix)).suffix in golly.SUFFIXES:
        if not values.are_ours:
            raise InputValueError(
                "Golly's rule fixes what each state means, so cells cannot be given"
            )
        return golly.read_golly(source, shape)
    if json_table.is_json(source):
        return json_table.read_json(source, shape, values)
    return table.read_text(source, shape, values), 0


def save_lattice(path: PathLike, lattice: ArrayLike, time: int = 0) -> None:
    """Write a lattice atomically, replacing any file at `path`.

    Args:
        path: A .npz, .npy, .csv, .tsv, .txt or .dat file; or .png, .pdf or .svg for a picture.
        lattice: A 2-D array of 0 (empty), 1 (H car) and 2 (V car).
        time: The time of the lattice, in steps. A .npz file keeps it and a picture shows it. The
            other formats lose it, so they warn of an odd time, at which the V cars move next.

    Examples:
        >>> run = bml.simulate(bml.random_lattice(16, 0.3), steps=7)
        >>> bml.save_lattice("run.npz", run.lattice, time=run.time)
        >>> bml.load_lattice("run.npz", return_time=True)[1]
        7
    """
    target = check_output(path, SAVE_SUFFIXES)
    cells = as_lattice(lattice)
    time = checks.whole_number("time", time)
    if warning := lost_time_warning(target, time):
        warn(warning)
    write_lattice(target, cells, time)


def lost_time_warning(path: Path, time: int) -> str | None:
    """What to tell a user who would lose track of whose turn it is."""
    if time % 2 == 0 or path.suffix.lower() in (".npz", *PICTURE_SUFFIXES):
        return None
    return (
        f"{path.name} cannot record the odd time {time}, at which the V cars move next; "
        f"save a .npz instead, or give {time} as the start time when you continue"
    )


def write_lattice(
    path: Path, lattice: Cells, time: int, convention: Convention = OUR_CONVENTION
) -> None:
    """`save_lattice` for checked arguments. A picture has its own legend, and so no convention."""
    suffix = path.suffix.lower()
    if suffix in PICTURE_SUFFIXES:
        from bml.figures.lattice import save_picture

        save_picture(path, lattice, time)
        return
    cells, values = convention.to_file(lattice), convention.values
    with atomic_path(path) as partial, partial.open("wb") as file:
        match suffix:
            case ".npz":
                binary.write_npz(file, values.encode(cells), time)
            case ".npy":
                np.save(file, values.encode(cells))
            case _:
                table.write_text(file, cells, table.SEPARATORS[suffix], values)
