"""Converts an ensemble to and from the bytes of a netCDF-4 file, with their SHA-256 appended.

HDF5 only ever works on bytes in memory here, because it may crash on a full disk or a damaged file.
The file is made with h5py, because h5netcdf would hold the GIL four times as long.
"""

import hashlib
import io
import json
import math
import zlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Ints
from bml._util.machine import usable_cores
from bml.runs.schedule import NEVER
from bml.sweeps.observers import RENAMED, Observers, function_of
from bml.sweeps.parameters import Point
from bml.sweeps.statistics import sums
from bml.sweeps.statistics.ensemble_sums import EnsembleSums, Labelled, labelled
from bml.sweeps.statistics.observed import with_fields
from bml.sweeps.statistics.variables import ATTRIBUTES, SIZE, attributes, by_instance, row_type
from bml.sweeps.storage import migration

_DIGEST_BYTES = 32
_VALUES_PER_BLOCK = 2**14
_VALUES_PER_THREAD, _MOST_THREADS = 2**18, 16
_FILTERS = {"shuffle": True, "compression": "gzip"}
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


def encode(point: Point, ensemble: EnsembleSums, *, with_means: bool) -> bytes:
    exact = Labelled(("sample", "moment", "word"), sums.shortest(ensemble.sums), {})
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        for name, value in attributes(point).items():
            file.attrs[name] = value if isinstance(value, str) else [value]
        dimensions = _write(file, labelled(point, ensemble, with_means=with_means), 0)
        _write(file.create_group("exact", track_order=True), {"sums": exact}, dimensions)
    with buffer.getbuffer() as data:
        digest = hashlib.sha256(data).digest()
    buffer.seek(0, io.SEEK_END)
    buffer.write(digest)
    return buffer.getvalue()


def is_intact(data: bytes) -> bool:
    return hashlib.sha256(memoryview(data)[:-_DIGEST_BYTES]).digest() == data[-_DIGEST_BYTES:]


def extent_of(data: bytes) -> tuple[int, Observers, Ints]:
    """Return a file's run length in steps, its observers and its instance numbers."""
    with h5py.File(io.BytesIO(data), "r") as file:
        return int(file.attrs["steps"].item()), _observers_of(file), file["instance"][...]


def _observers_of(file: h5py.File) -> Observers:
    return Observers.from_stored(json.loads(file.attrs.get("observers", "{}")))


def decode(point: Point, data: bytes, *, with_sums: bool) -> EnsembleSums | None:
    """Read an ensemble from a file's bytes, or return None if the file belongs to another point.

    If `with_sums` is false, the sums and any array-valued observations are not read.
    """
    with h5py.File(io.BytesIO(data), "r") as file:
        if not _is_of(point, file):
            return None
        rows, is_old = np.zeros(len(file["instance"]), row_type(point)), _is_before_format_7(file)
        for name, variable in by_instance(point).items():
            stored = migration.older_name(name) if is_old else name
            is_stored = stored and stored in file
            rows[name] = variable.read(file[stored][...]) if is_stored else variable.default
            # An older file does tell that a settled run has no drift.
            if name.endswith("_drift") and not is_stored:
                rows[name][rows["settled_at"] != NEVER] = 0
        datasets = _observed_datasets(point, file)
        observed = {k: _read_observed(x) for k, x in datasets.items() if with_sums or x.ndim == 2}
        totals = file["exact/sums"][...] if with_sums else EnsembleSums.empty(point).sums
    migration.correct_rows(point, rows, is_old)
    if totals.shape[1] < sums.moments(point.model):
        totals = migration.corrected(point, totals, rows)
    elif is_old and migration.stands_still(point):
        totals = migration.with_every_delay(point, totals, rows)
    return EnsembleSums(totals, (with_fields(rows, observed),))


def _is_of(point: Point, file: h5py.File) -> bool:
    for name, attribute in ATTRIBUTES.items():
        default = file.attrs["size"] if attribute.default is SIZE else attribute.default
        if name != "observers" and file.attrs.get(name, default) != attribute.of(point):
            return False
    return _holds(_observers_of(file), point.observers)


def _holds(stored: Observers, wanted: Observers) -> bool:
    """Whether `stored` is `wanted`, perhaps with functions that have been dropped since."""
    return stored.without({*stored.names} - {*wanted.names}) == wanted


def _observed_datasets(point: Point, file: h5py.File) -> dict[str, h5py.Dataset]:
    datasets: dict[str, h5py.Dataset] = {}
    for function in point.observers.names:
        own = [name for name in file if function_of(name) == function]
        if not own:
            datasets[function] = file[function.removeprefix(RENAMED)]
        datasets |= {name: file[name] for name in sorted(own)}
    return {name: x for name, x in datasets.items() if x.ndim > 1}  # The rest are arrays' axes.


def _is_before_format_7(file: h5py.File) -> bool:
    return "steady_velocity" in file or "late_velocity" not in file


def _read_observed(dataset: h5py.Dataset) -> NDArray[Any]:
    return np.asarray(dataset[...], bool if "dtype" in dataset.attrs else None)


def has_wrong_values(point: Point, data: bytes) -> bool:
    """Whether the file is of an older format, whose values at such a point `decode` may correct."""
    if not (point.model.turn or point.model.rule or migration.stands_still(point)):
        return False
    with h5py.File(io.BytesIO(data), "r") as file:
        return _is_before_format_7(file)


def _write(group: h5py.Group, contents: dict[str, Labelled], first_id: int) -> int:
    """Write variables and their dimensions into a group, and return the next free dimension id."""
    lengths = {
        dimension: length
        for dimensions, values, _ in contents.values()
        for dimension, length in zip(dimensions, values.shape, strict=True)
    }
    datasets = {name: _create(group, name, variable.values) for name, variable in contents.items()}
    for number, (name, length) in enumerate(lengths.items(), first_id):
        if name not in contents:
            datasets[name] = group.create_dataset(name, [length], ">f4", track_order=True)
        datasets[name].make_scale(name if name in contents else f"{_ONLY_A_DIMENSION}{length:10}")
        datasets[name].attrs["_Netcdf4Dimid"] = np.int32(number)
    for name, (dimensions, _, labels) in contents.items():
        datasets[name].attrs.update(labels)
        for axis, dimension in enumerate(dimensions if name not in lengths else ()):
            h5py.h5ds.attach_scale(datasets[name].id, datasets[dimension].id, axis)
    return first_id + len(lengths)


def _create(group: h5py.Group, name: str, values: NDArray[Any]) -> h5py.Dataset:
    if values.dtype.kind == "U":
        dataset = group.create_dataset(name, values.shape, h5py.string_dtype(), track_order=True)
        # The text is ASCII. As bytes of a fixed length, it needs no Python object for each value.
        text = values.view(np.uint32).astype(np.uint8).view(f"S{values.itemsize // 4}")
        kind = h5py.h5t.py_create(h5py.string_dtype(length=text.itemsize))
        dataset.id.write(h5py.h5s.ALL, h5py.h5s.ALL, text, kind)
        return dataset
    if values.dtype == bool:  # netCDF has no such type, and this is how xarray marks it.
        dataset = _create(group, name, values.view(np.int8))
        dataset.attrs["dtype"] = "bool"
        return dataset
    # Blocks that hold one moment each compress far better.
    across = (1, 1) if group.name == "/exact" else values.shape[1:]
    block = (min(len(values), max(1, _VALUES_PER_BLOCK // math.prod(across))), *across)
    dataset = group.create_dataset(
        name, values.shape, values.dtype, chunks=block, track_order=True, **_FILTERS
    )
    for corner, data in _compressed(values, block):
        dataset.id.write_direct_chunk(corner, data)
    return dataset


def _compressed(
    values: NDArray[Any], shape: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """Yield the offset and the bytes of each HDF5 chunk, shuffled and quickly deflated."""

    def compress(corner: tuple[int, ...]) -> bytes:
        part = values[tuple(map(slice, corner, np.add(corner, shape)))]
        block = np.zeros(shape, values.dtype)
        block[: len(part)] = part
        shuffled = np.ascontiguousarray(block.view(np.uint8).reshape(block.size, -1).T)
        deflater = zlib.compressobj(strategy=zlib.Z_RLE)
        return deflater.compress(shuffled.data) + deflater.flush()

    corners = list(product(*map(range, [0] * len(shape), values.shape, shape)))
    if (threads := min(values.size // _VALUES_PER_THREAD, usable_cores(), _MOST_THREADS)) < 2:
        return zip(corners, map(compress, corners), strict=True)
    with ThreadPoolExecutor(threads) as pool:
        return zip(corners, pool.map(compress, corners), strict=True)
