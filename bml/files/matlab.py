"""MATLAB's .mat files, in every version. A matrix's shape is checked before it is read."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import IO, Any

import h5py
import numpy as np
from scipy import io, sparse

from bml._util import checks
from bml._util.arrays import Cells
from bml._util.errors import InputError, InputValueError
from bml._util.machine import require_memory
from bml.model.lattice import as_lattice, checked_shape

_NUMERIC = ("double", "single", "int", "uint", "logical", "sparse")
_BYTES_PER_CELL = 9


def read_mat(path: Path) -> tuple[Cells, int]:
    """Read the only matrix, or the one named "lattice", and the number named "time" if any."""
    with path.open("rb") as file:
        try:
            if h5py.is_hdf5(path):
                return _read_version_7_3(file)
            shapes = {n: shape for n, shape, kind in io.whosmat(file) if kind.startswith(_NUMERIC)}
            return _lattice_and_time(shapes, partial(_load, file))
        except (InputError, MemoryError):
            raise
        except Exception as error:  # SciPy and HDF5 raise many kinds for a damaged file.
            raise InputValueError(f"it is damaged, or not a MATLAB file ({error})") from error


def _load(file: IO[bytes], name: str) -> Any:
    file.seek(0)
    matrix = io.loadmat(file, variable_names=[name])[name]
    if sparse.issparse(matrix):
        matrix.tocsc().check_format()  # Expanding trusts the indices.
        return matrix.toarray()
    return matrix


def _read_version_7_3(file: IO[bytes]) -> tuple[Cells, int]:
    with h5py.File(file, "r") as contents:
        own = (
            name for name in contents if isinstance(contents.get(name, getlink=True), h5py.HardLink)
        )
        shapes = {
            name: item.shape[::-1]
            for name in own
            if isinstance(item := contents[name], h5py.Dataset)
            and not (item.external or item.is_virtual or "MATLAB_empty" in item.attrs)
            and np.array(item.attrs.get("MATLAB_class", "")).astype(str).item().startswith(_NUMERIC)
        }
        if not shapes:
            raise InputValueError(
                "it is an HDF5 file without a full matrix that MATLAB marked as its own; "
                "save the matrix with save('name.mat', 'lattice', '-v7')"
            )
        # MATLAB stores a matrix column by column.
        return _lattice_and_time(shapes, lambda name: contents[name][...].T)


def _lattice_and_time(
    shapes: Mapping[str, tuple[int, ...]], load: Callable[[str], Any]
) -> tuple[Cells, int]:
    matrices = [name for name in shapes if math.prod(shapes[name]) > 1] or list(shapes)
    if "lattice" not in shapes and len(matrices) != 1:
        found = f"the matrices {', '.join(matrices)}" if matrices else "no numeric matrix"
        raise InputValueError(f"it holds {found}; name the one to read 'lattice', or save it alone")
    name = "lattice" if "lattice" in shapes else matrices[0]
    cells = math.prod(checked_shape(shapes[name]))
    require_memory(_BYTES_PER_CELL * cells, f"its matrix '{name}'", "free some memory")
    time = load("time").item() if name != "time" and shapes.get("time") == (1, 1) else 0
    return np.array(as_lattice(load(name))), checks.whole_number("time", time)
