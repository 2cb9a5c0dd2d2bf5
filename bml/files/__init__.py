"""Lattices and series in files. The suffix of a path names its format."""

import warnings
from pathlib import Path
from typing import Literal, overload

from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.arrays import Cells
from bml._util.atomic import atomic_path
from bml._util.errors import InputError, InputValueError
from bml.files import binary, golly
from bml.files.paths import PICTURE_SUFFIXES, PathLike, check_output, check_suffix
from bml.files.sources import DECOMPRESSORS, source_of
from bml.files.text import table
from bml.model.lattice import as_lattice

_COMPRESSIBLE = (*table.SEPARATORS, ".json", *golly.SUFFIXES)
LOAD_SUFFIXES = (".npz", ".npy", ".mat", *_COMPRESSIBLE, *DECOMPRESSORS)
SAVE_SUFFIXES = (".npz", ".npy", *table.SEPARATORS, *PICTURE_SUFFIXES)

_Shape = tuple[int, int] | None


@overload
def load_lattice(
    path: PathLike,
    *,
    return_time: Literal[False] = False,
    shape: _Shape = None,
    transpose: bool = False,
) -> Cells: ...
@overload
def load_lattice(
    path: PathLike, *, return_time: Literal[True], shape: _Shape = None, transpose: bool = False
) -> tuple[Cells, int]: ...
def load_lattice(
    path: PathLike, *, return_time: bool = False, shape: _Shape = None, transpose: bool = False
) -> Cells | tuple[Cells, int]:
    """Read a lattice from NumPy's, MATLAB's or Golly's files, or from text.

    Args:
        path: A .npz, .npy, .mat, .rle, .mc, .csv, .tsv, .txt, .dat or .json file. Text and Golly's
            files may be compressed, as in start.csv.gz. Nothing is ever unpickled.
        return_time: Return the time too, for use as `start_time`. Without this, an odd time
            gives a warning.
        shape: The rows and columns that the file holds. This settles whether a first line or
            column of text, such as 0, 1, 2, holds cells.
        transpose: The file's 1 drives down and moves first, so swap its rows and columns.

    Returns:
        A uint8 array, or with `return_time` the pair of that and the time. The time is 0 for a
        file that has none.

    Raises:
        ValueError: The file is not a table of 0, 1 and 2, or can be read in two ways.
        OSError: It cannot be opened.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("start.txt").write_text("0 0 2\\n2 1 0\\n")
        >>> bml.load_lattice("start.txt").tolist()
        [[0, 0, 2], [2, 1, 0]]
    """
    path = check_suffix(path, LOAD_SUFFIXES)
    shape = None if shape is None else checks.lattice_shape(shape)
    transpose = checks.flag("transpose", transpose)
    try:
        lattice, time = _read(path, shape)
        if shape and lattice.shape != shape:
            raise table.wrong_shape(lattice.shape, shape)
    except InputError as error:
        raise InputValueError(f"{path}: {error}") from error
    if transpose:
        lattice = lattice.T.copy()
    if return_time:
        return lattice, time
    if time % 2:
        warnings.warn(
            f"{path} was saved at the odd time {time}, so the V cars move next; to continue the "
            "run, load it with return_time=True and pass that time as start_time",
            stacklevel=2,
        )
    return lattice


def _read(path: Path, shape: _Shape) -> tuple[Cells, int]:
    match path.suffix.lower():
        case ".npz":
            return binary.read_npz(path)
        case ".npy":
            return binary.read_npy(path), 0
        case ".mat":
            from bml.files.matlab import read_mat

            return read_mat(path)
    if path.suffix.lower() in DECOMPRESSORS and Path(path.stem).suffix.lower() not in _COMPRESSIBLE:
        raise InputValueError(f"before {path.suffix} must come one of {', '.join(_COMPRESSIBLE)}")
    if (source := source_of(path)).suffix in golly.SUFFIXES:
        return golly.read_golly(source, shape)
    return table.read_text(source, shape), 0


def save_lattice(path: PathLike, lattice: ArrayLike, time: int = 0) -> None:
    """Write a lattice atomically, replacing any file at `path`.

    Args:
        path: A .npz, .npy, .csv, .tsv, .txt or .dat file; or .png, .pdf or .svg for a picture.
        lattice: A 2-D array of 0 (empty), 1 (H car) and 2 (V car).
        time: The step at which it stands. A .npz keeps it and a picture shows it. The other
            formats cannot, and an odd time, at which the V cars move next, gives a warning.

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
                table.write_text(file, lattice, table.SEPARATORS[suffix])
