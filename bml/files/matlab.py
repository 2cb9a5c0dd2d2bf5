"""Reads lattices from MATLAB's .mat files. A matrix's shape is checked before it is loaded."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from scipy import io, sparse

from bml._util.arrays import Cells
from bml._util.errors import InputError, InputValueError
from bml._util.machine import require_memory
from bml.files.convention import CellValues
from bml.files.named_tables import lattice_among, standing_at_time
from bml.model.lattice import checked_shape
from bml.model.standing import Standing

_NUMERIC = ("double", "single", "int", "uint", "logical", "sparse")
_BYTES_PER_CELL = 9


def read_mat(path: Path, values: CellValues) -> tuple[Cells, Standing]:
    """Read the only matrix, or the one named "lattice", and the number named "time" if any."""
    with path.open("rb") as file:
        try:
            if h5py.is_hdf5(path):
                return _read_version_7_3(file, values)
            shapes = {
                name: shape
                for name, shape, kind in io.whosmat(file, chars_as_strings=False)
                if _may_hold_cells(kind, shape, values)
            }
            return _lattice_and_time(shapes, partial(_load, file), values)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # SciPy and HDF5 raise many kinds for a damaged file.
            raise InputValueError(f"it is damaged, or not a MATLAB file ({error})") from error


def _may_hold_cells(kind: str, shape: tuple[int, ...], values: CellValues) -> bool:
    return kind.startswith(_NUMERIC) or (kind == "char" and shape[0] > 1 and not values.are_ours)


def _load(file: IO[bytes], name: str) -> Any:
    file.seek(0)
    matrix = io.loadmat(file, variable_names=[name], chars_as_strings=False)[name]
    if sparse.issparse(matrix):
        matrix.tocsc().check_format()  # Expanding trusts the indices.
        return matrix.toarray()
    return matrix


def _read_version_7_3(file: IO[bytes], values: CellValues) -> tuple[Cells, Standing]:
    with h5py.File(file, "r") as contents:
        own = (
            name for name in contents if isinstance(contents.get(name, getlink=True), h5py.HardLink)
        )
        shapes = {
            name: item.shape[::-1]
            for name in own
            if isinstance(item := contents[name], h5py.Dataset)
            and not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs)
            and _may_hold_cells(_kind(item), item.shape[::-1], values)
        }
        if not shapes:
            raise InputValueError(
                "it is an HDF5 file without a full matrix that MATLAB marked as its own; "
                "save the matrix with save('name.mat', 'lattice', '-v7')"
            )
        return _lattice_and_time(shapes, lambda name: _matrix(contents[name]), values)


def _kind(dataset: h5py.Dataset) -> str:
    return str(np.array(dataset.attrs.get("MATLAB_class", "")).astype(str))


def _matrix(dataset: h5py.Dataset) -> Any:
    """Read a matrix from an HDF5 .mat file, undoing its transposition and decoding any letters."""
    stored = dataset[...]
    return (stored.astype(np.uint32).view("U1") if _kind(dataset) == "char" else stored).T


def _lattice_and_time(
    shapes: Mapping[str, tuple[int, ...]], load: Callable[[str], Any], values: CellValues
) -> tuple[Cells, Standing]:
    matrices = [name for name in shapes if math.prod(shapes[name]) > 1] or list(shapes)
    name = lattice_among(["lattice"] if "lattice" in shapes else matrices, "numeric matrix")
    cells = math.prod(checked_shape(shapes[name]))
    require_memory(_BYTES_PER_CELL * cells, f"its matrix '{name}'", "free some memory")
    time = load("time").item() if name != "time" and shapes.get("time") == (1, 1) else 0
    return values.decode(load(name)), standing_at_time(time)
