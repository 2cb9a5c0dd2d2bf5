"""An ensemble as the bytes of a netCDF-4 file, followed by their SHA-256, which readers ignore.

HDF5 works only on memory here. It may crash on a full disk or a damaged file, and sees neither.
"""

import hashlib
import io
import math
import zlib
from typing import Any

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from bml.sweeps.parameters import Point
from bml.sweeps.statistics import sums
from bml.sweeps.statistics.ensemble_sums import EnsembleSums, Labelled, labelled
from bml.sweeps.statistics.variables import ATTRIBUTES, BY_INSTANCE, SIZE, attributes, row_type
from bml.sweeps.storage import migration

_DIGEST_BYTES = 32
_VALUES_PER_BLOCK = 2**14


def encode(point: Point, ensemble: EnsembleSums, *, with_means: bool) -> bytes:
    contents = labelled(point, ensemble, with_means=with_means)
    exact = Labelled(("sample", "moment", "word"), sums.shortest(ensemble.sums), {})
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(attributes(point))
        _declare(file, contents)
        _declare(file.create_group("exact"), {"sums": exact})
    with h5py.File(buffer, "r+") as file:
        for name, variable in (contents | {"exact/sums": exact}).items():
            if file[name].chunks:
                _fill(file[name], variable.values)
    return buffer.getvalue() + hashlib.sha256(buffer.getbuffer()).digest()


def is_intact(data: bytes) -> bool:
    return hashlib.sha256(memoryview(data)[:-_DIGEST_BYTES]).digest() == data[-_DIGEST_BYTES:]


def steps_of(data: bytes) -> int:
    with h5py.File(io.BytesIO(data), "r") as file:
        return int(file.attrs["steps"].item())


def decode(point: Point, data: bytes, *, with_sums: bool) -> EnsembleSums | None:
    """Read intact bytes, or return None if they are of another point."""
    with h5py.File(io.BytesIO(data), "r") as file:
        for name, attribute in ATTRIBUTES.items():
            default = file.attrs["size"] if attribute.default is SIZE else attribute.default
            if file.attrs.get(name, default) != attribute.of(point):
                return None
        rows = np.zeros(len(file["instance"]), row_type(point))
        for name, variable in BY_INSTANCE.items():
            rows[name] = variable.read(file[name][...]) if name in file else variable.default
        totals = file["exact/sums"][...] if with_sums else EnsembleSums.empty(point).sums
    if totals.shape[1] < sums.moments(point.model):
        totals = migration.corrected(point, totals, rows)
    return EnsembleSums(totals, (rows,))


def has_wrong_means(point: Point, data: bytes) -> bool:
    """Whether `decode` corrects these intact bytes, which other programs would read as they are."""
    if sums.moments(point.model) == sums.MOMENTS:
        return False
    with h5py.File(io.BytesIO(data), "r") as file:
        return bool(file["exact/sums"].shape[1] == sums.MOMENTS)


def _declare(group: h5netcdf.Group, contents: dict[str, Labelled]) -> None:
    """Create the variables. Text is written too, and numbers are left to `_fill`."""
    for name, (dimensions, values, labels) in contents.items():
        for dimension, length in zip(dimensions, values.shape, strict=True):
            if dimension not in group.dimensions:
                group.dimensions[dimension] = length
        if values.dtype.kind == "U":
            text = values.astype(object)
            variable = group.create_variable(name, dimensions, h5py.string_dtype(), data=text)
        else:
            # Blocks that hold one moment each compress far better.
            across = (1, 1) if values.ndim == 3 else values.shape[1:]
            block = (min(len(values), _VALUES_PER_BLOCK // math.prod(across)), *across)
            variable = group.create_variable(
                name, dimensions, values.dtype, chunks=block, shuffle=True, compression="gzip"
            )
        variable.attrs.update(labels)


def _fill(dataset: h5py.Dataset, values: NDArray[Any]) -> None:
    """Do the work of HDF5's shuffle and gzip filters, with zlib's much faster run-length mode."""
    for where in dataset.iter_chunks():
        block = np.zeros(dataset.chunks, values.dtype)
        block[: len(values[where])] = values[where]
        shuffled = block.view(np.uint8).reshape(block.size, -1).T.tobytes()
        deflater = zlib.compressobj(strategy=zlib.Z_RLE)
        data = deflater.compress(shuffled) + deflater.flush()
        dataset.id.write_direct_chunk([axis.start for axis in where], data)
