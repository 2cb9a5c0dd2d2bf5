"""A tally as the bytes of a netCDF-4 file, followed by their SHA-256, which readers ignore.

HDF5 works only on memory here. It may crash on a full disk or a damaged file, and sees neither.
"""

import hashlib
import io

import h5netcdf
import h5py
import numpy as np

from bml.evolution import NEVER
from bml.settling import OUTCOMES
from bml.sweeps import sums, variables
from bml.sweeps.parameters import Point
from bml.sweeps.tally import Tally, row_type
from bml.sweeps.variables import Variable

_DIGEST_BYTES = 32
_VALUES_PER_BLOCK = 2**15


def encode(point: Point, tally: Tally, *, with_means: bool) -> bytes:
    contents = variables.by_time(point, tally) if with_means else {}
    contents |= variables.by_instance(point, tally.rows)
    exact = Variable(("sample", "moment", "word"), sums.shortest(tally.sums), {})
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(variables.attributes(point))
        _write(file, contents)
        _write(file.create_group("exact"), {"sums": exact})
    return buffer.getvalue() + hashlib.sha256(buffer.getbuffer()).digest()


def is_intact(data: bytes) -> bool:
    return hashlib.sha256(memoryview(data)[:-_DIGEST_BYTES]).digest() == data[-_DIGEST_BYTES:]


def decode(point: Point, data: bytes, *, with_sums: bool) -> Tally | None:
    """Read intact bytes, or return None if they are of another point."""
    with h5py.File(io.BytesIO(data), "r") as file:
        if any(file.attrs[name] != value for name, value in variables.attributes(point).items()):
            return None
        rows = np.zeros(len(file["instance"]), row_type(point))
        for name in ("instance", "h_cars", "v_cars", "final_velocity", "d_perp"):
            rows[name] = file[name][...]
        rows["settled_at"] = np.nan_to_num(file["settled_at"][...], nan=NEVER)
        outcomes = file["outcome"][...]
        for code, outcome in enumerate(OUTCOMES):
            rows["outcome"][outcomes == outcome.encode()] = code
        return Tally(file["exact/sums"][...] if with_sums else Tally.empty(point).sums, (rows,))


def _write(group: h5netcdf.Group, contents: dict[str, Variable]) -> None:
    for name, (dimensions, values, attributes) in contents.items():
        for dimension, length in zip(dimensions, values.shape, strict=True):
            if dimension not in group.dimensions:
                group.dimensions[dimension] = length
        if values.dtype.kind == "U":
            variable = group.create_variable(
                name, dimensions, h5py.string_dtype(), data=values.astype(object)
            )
        else:
            # Blocks that hold one moment each compress far better, and faster.
            across = (1, 1) if values.ndim == 3 else values.shape[1:]
            along = min(len(values), _VALUES_PER_BLOCK // int(np.prod(across)))
            variable = group.create_variable(
                name,
                dimensions,
                data=values,
                chunks=(along, *across),
                shuffle=True,
                compression="gzip",
                compression_opts=1,
            )
        variable.attrs.update(attributes)
