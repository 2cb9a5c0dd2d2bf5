"""The bytes of a file that may be compressed."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from bml._util.checks import MAX_SIZE
from bml._util.errors import InputValueError
from bml._util.machine import format_bytes

DECOMPRESSORS: dict[str, Callable[..., Any]] = {
    ".gz": gzip.open,
    ".bz2": bz2.open,
    ".xz": lzma.open,
}
_SIGNATURES = {b"\x1f\x8b": ".gz", b"BZ": ".bz2", b"\xfd7": ".xz"}

MOST_BYTES = 2 * MAX_SIZE * (MAX_SIZE + 8)
"""The largest lattice as text, with a separator after each cell and a label for each row."""


class Source(NamedTuple):
    open: Callable[[], IO[bytes]]
    size: int
    suffix: str
    """That of the format within."""


def compression_of(path: Path) -> str:
    """Go by a file's first bytes, and return the suffix that it could have had."""
    with path.open("rb") as file:
        return _SIGNATURES.get(file.read(2), "")


def source_of(path: Path, compression: str) -> Source:
    """A compressed file is first read through, keeping nothing, to check and measure it."""
    if (decompress := DECOMPRESSORS.get(compression)) is None:
        return Source(lambda: path.open("rb"), path.stat().st_size, path.suffix.lower())
    size = 0
    with path.open("rb") as packed:
        try:
            with decompress(packed) as file:
                while size <= MOST_BYTES and (part := file.read(2**20)):
                    size += len(part)
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise InputValueError(
                f"it is damaged, or not a {compression} file ({error})"
            ) from error
    if size > MOST_BYTES:
        raise InputValueError(
            f"it would expand to over {format_bytes(MOST_BYTES)}, more than the largest lattice "
            "needs; if it does hold one, decompress it first"
        )
    return Source(partial(decompress, path), size, Path(path.stem).suffix.lower())
