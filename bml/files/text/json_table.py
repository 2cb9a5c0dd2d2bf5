"""Reads a lattice from JSON: a list of rows, either alone or inside an object."""

import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from bml._util.arrays import Cells
from bml._util.errors import InputValueError
from bml._util.machine import require_memory
from bml.files.convention import CellValues
from bml.files.named_tables import lattice_among, standing_at_time
from bml.files.sources import Source
from bml.files.text.lines import open_text
from bml.files.text.table import read_text, wrong_shape
from bml.model.standing import Standing

_BEGINNING = re.compile(r"""\s*(\[\s*\[|\{\s*")""")
_BYTES_PER_CHARACTER = 12

_Shape = tuple[int, int] | None


class _FinalError(InputValueError):
    """The file is wrong as JSON, and reading it as plain text would misread it."""


def is_json(source: Source) -> bool:
    with open_text(source) as file:
        return source.suffix == ".json" or bool(_BEGINNING.match(file.read(1000)))


def read_json(source: Source, shape: _Shape, values: CellValues) -> tuple[Cells, Standing]:
    """Read a lattice and its time from JSON, or from similar text such as a printed NumPy array."""
    try:
        lattice, time = _read_strictly(source, shape, values)
    except _FinalError:
        raise
    except InputValueError as error:
        try:
            return read_text(source, shape, values)[0], Standing()
        except InputValueError:
            if source.suffix != ".json" and isinstance(error.__cause__, json.JSONDecodeError):
                raise
            raise error from None
    return lattice, standing_at_time(time)


def _read_strictly(source: Source, shape: _Shape, values: CellValues) -> tuple[Cells, object]:
    require_memory(_BYTES_PER_CHARACTER * source.size, "parsing it", "save it as .csv or .npy")
    with open_text(source) as file:
        text = file.read()
    try:
        document, time = json.loads(text), 0
    except (ValueError, RecursionError) as error:
        is_cut_short = source.suffix == ".json" and getattr(error, "pos", 0) >= len(text.rstrip())
        kind = _FinalError if is_cut_short else InputValueError
        raise kind(f"it is not valid JSON: {error}") from error
    if isinstance(document, dict):
        tables = dict(_tables(document))
        document, time = tables[lattice_among(list(tables), "table", "tables")]
    lattice = values.decode(_as_table(document, values))
    if shape and lattice.shape != shape:
        raise wrong_shape(lattice.shape, shape)
    return lattice, time


def _tables(
    document: dict[str, Any], within: str = "", time: object = 0
) -> Iterator[tuple[str, tuple[list[Any], Any]]]:
    """Yield the name of each table, with its rows and the entry "time" beside or above it."""
    time = document.get("time", time)
    for name, value in document.items():
        if isinstance(value, dict):
            yield from _tables(value, f"{within}{name}.", time)
        elif isinstance(value, list) and value and all(isinstance(row, list) for row in value):
            yield within + name, (value, time)


def _as_table(rows: object, values: CellValues) -> np.ndarray:
    if not isinstance(rows, list) or not rows:
        raise InputValueError("it holds no list of rows")
    if all(isinstance(row, str) and row not in values.names for row in rows):
        rows = [list(row) for row in rows]
    elif not any(isinstance(row, list) for row in rows):
        rows = [rows]
    for number, row in enumerate(rows):
        if not isinstance(row, list):
            raise InputValueError(f"row {number} is not a list")
        if len(row) != len(rows[0]):
            raise InputValueError(
                f"row {number} has {len(row)} values, but row 0 has {len(rows[0])}"
            )
    kinds = {type(value) for row in rows for value in row}
    if kinds & {list, dict}:
        kind = _FinalError if len(rows) > 1 else InputValueError
        raise kind("its cells are lists or objects; a lattice has only rows and columns")
    return np.array(rows, None if kinds <= {int, float} else object)
