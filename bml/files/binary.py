"""Reads and writes NumPy's .npy and .npz files. Headers are checked before arrays are loaded."""

import io
import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from bml._util import checks
from bml._util.errors import InputError, InputValueError
from bml._util.machine import require_memory
from bml.files.notes import NOTE, note_on, standing_in
from bml.model.lattice import checked_shape
from bml.model.standing import Standing

FORMAT_VERSION = 3
"""The version of our .npz format. Version 2 added the cells of rules, and 3 the note."""

_OUR_ARRAYS = {"format_version", "lattice", "time"}
_NOTE = "bml_note"
_LONGEST_HEADER = _LONGEST_NOTE = 2**14
# The last three are for encryption or unknown methods, bad offsets, and bad names or contents.
ZIP_ERRORS = zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError, ValueError


def write_npz(file: IO[bytes], lattice: np.ndarray, standing: Standing, **more: ArrayLike) -> None:
    is_ours = lattice.dtype == np.uint8  # Otherwise it has another program's values.
    arrays: dict[str, ArrayLike] = {
        "format_version": np.int64(FORMAT_VERSION),
        "lattice": lattice,
        "time": np.int64(standing.time),
        **more,
    }
    if standing.model:
        arrays[_NOTE] = note_on(standing).encode()
    if not is_ours:
        del arrays["format_version"]
    # np.savez_compressed has no level, and at its own takes many times as long for little gain.
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, array)


def read_npy(path: Path) -> tuple[np.ndarray, Standing]:
    """Read the array of a .npy file, and the note that may follow it."""
    with path.open("rb") as file:
        file.seek(max(0, (size := path.stat().st_size) - _LONGEST_NOTE))
        end = file.read().decode("latin-1")
        note = end[found.start() :] if (found := NOTE.search(end)) else ""
        file.seek(0)
        array = _read_array(file, size - len(note), "lattice")
    return array, standing_in(note, array.shape)


def read_npz(path: Path) -> tuple[np.ndarray, Standing]:
    """Read the lattice and its standing from a .npz that has one array, or one named "lattice"."""
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _read_archive(archive)
        except InputError:
            raise
        except ZIP_ERRORS as error:
            raise InputValueError(f"it is damaged, or not a .npz file ({error})") from error


def holds_only_a_lattice(path: Path) -> bool:
    """Whether this .npz holds just one array, or only the arrays that `write_npz` makes."""
    with zipfile.ZipFile(path) as archive:
        members = _members(archive)
    return len(members) == 1 or members.keys() <= _OUR_ARRAYS | {_NOTE}


def _members(archive: zipfile.ZipFile) -> dict[str, zipfile.ZipInfo]:
    return {member.filename.removesuffix(".npy"): member for member in archive.infolist()}


def _read_archive(archive: zipfile.ZipFile) -> tuple[np.ndarray, Standing]:
    members = _members(archive)

    def array(name: str, role: str) -> np.ndarray:
        with archive.open(members[name]) as file:
            return _read_array(file, members[name].file_size, role)

    def number(name: str, default: int, minimum: int) -> int:
        value = array(name, name).item() if name in members else default
        is_whole = isinstance(value, float) and value.is_integer()
        return checks.whole_number(name, int(value) if is_whole else value, minimum=minimum)

    if (version := number("format_version", FORMAT_VERSION, minimum=1)) > FORMAT_VERSION:
        raise InputValueError(
            f"it is in format {version}, and this release reads up to format {FORMAT_VERSION}; "
            "upgrade bml-traffic"
        )
    if "format_version" in members and (missing := _OUR_ARRAYS - members.keys()):
        raise InputValueError(f"it is damaged: it has a format version but no {min(missing)}")
    if "lattice" not in members and len(members) != 1:
        raise InputValueError(
            f"it holds the arrays {sorted(members)}; name the one to read, as in "
            "np.savez(path, lattice=...)"
        )
    name = "lattice" if "lattice" in members else next(iter(members))
    lattice, note = array(name, "lattice"), ""
    if _NOTE in members:
        with archive.open(members[_NOTE]) as file:
            note = file.read(_LONGEST_NOTE).decode("latin-1")
    standing = standing_in(note, lattice.shape)
    return lattice, standing._replace(time=number("time", 0, minimum=0))


def _read_array(file: IO[bytes], file_bytes: int, role: str) -> np.ndarray:
    """Read an array in .npy format: a 2-D one if `role` is "lattice", or else a single number."""
    shape, dtype, header_bytes = _read_header(file)
    if dtype.kind not in ("biufUS" if role == "lattice" else "biuf"):
        what = "pickled objects, which are never loaded" if dtype.hasobject else f"{dtype} values"
        raise InputValueError(f"the {role} must be numeric, but holds {what}")
    if role != "lattice":
        if math.prod(shape) != 1:
            raise InputValueError(f"the {role} must be one number, not an array of shape {shape}")
    else:
        checked_shape(shape)

    claimed, held = math.prod(shape) * dtype.itemsize, file_bytes - header_bytes
    if claimed != held:
        cause = "it is cut short" if held < claimed else "something follows the array"
        raise InputValueError(
            f"{cause}: its header announces {claimed:,} bytes, but there are {held:,}"
        )
    require_memory(claimed, f"its array of shape {shape}", "save it as uint8, or free some memory")
    file.seek(0)
    try:
        return np.asarray(npy.read_array(file, allow_pickle=False))
    except ValueError as error:
        raise InputValueError(f"it is damaged ({error})") from error


def _read_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype, int]:
    start = io.BytesIO(file.read(_LONGEST_HEADER))  # A header can lie about its own length too.
    try:
        major, _ = npy.read_magic(start)
        read = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        shape, _, dtype = read(start)
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise InputValueError("it is damaged, or was not written by np.save or np.savez") from error
    return shape, dtype, start.tell()
