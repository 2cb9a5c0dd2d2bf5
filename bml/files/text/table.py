"""Reads and writes a lattice as a table of text.

With up to three rows or columns, pandas' labels 0, 1, 2 look like cells. They are dropped if the
header leaves a gap for the row numbers. Otherwise a square table is read as all cells, and an
ambiguous rectangle is refused unless its shape is stated.
"""

from collections.abc import Iterable
from contextlib import closing, suppress
from itertools import chain
from typing import IO

import numpy as np

from bml._util import checks
from bml._util.arrays import Cells
from bml._util.errors import InputValueError
from bml._util.machine import require_memory
from bml.files.convention import NOT_A_CELL, CellValues
from bml.files.sources import Source
from bml.files.text.doubts import doubt_of_extent, doubt_of_labels, may_be_numbers, may_be_snapshots
from bml.files.text.fields import advice_on_values, bad_cell, cells_of, ragged
from bml.files.text.headings import check_order, has_row_labels, is_words, skip_headings
from bml.files.text.lines import Line, has_rows_over_several_lines, read_lines, stated_shape
from bml.files.text.r_matrix import join_blocks
from bml.model.lattice import checked_shape, strips

SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " ", ".dat": " "}


def write_text(file: IO[bytes], lattice: Cells, separator: str, values: CellValues) -> None:
    rows, columns = lattice.shape
    has_numbers = any(may_be_numbers(line, values) for line in (lattice[0], lattice[:, 0]))
    if rows != columns and (has_numbers or may_be_snapshots(lattice)):
        file.write(f"# shape: {rows}x{columns}\n".encode())
    names = [f'"{x}"' if separator and (separator in x or not x) else x for x in values.names]
    fields = np.array([f"{name}{end}".encode() for end in (separator, "\n") for name in names])
    for some in strips(rows, columns):
        text = fields[lattice[some]]
        text[:, -1] = fields[3 + lattice[some, -1]]
        file.write(text.tobytes().replace(b"\0", b""))  # NumPy pads the shorter fields.


def read_text(
    source: Source, shape: tuple[int, int] | None, values: CellValues
) -> tuple[Cells, bool]:
    """Read a text table, and return the lattice and whether its rows had no separators.

    `shape`, if given, decides whether an ambiguous first row or column holds cells or labels.
    """
    try:
        return _read_text(source, shape, values)
    except InputValueError as error:
        with suppress(InputValueError), closing(read_lines(source, values)) as lines:
            if values.requirement in str(error):
                error.args = (f"{error}{advice_on_values(join_blocks(source, values) or lines)}",)
        raise


def _read_text(
    source: Source, shape: tuple[int, int] | None, values: CellValues
) -> tuple[Cells, bool]:
    with closing(read_lines(source, values)) as lines:
        heading, first_row, other_rows = skip_headings(join_blocks(source, values) or lines, shape)
        if (width := len(first_row.fields)) > checks.MAX_SIZE + 1:
            raise InputValueError(f"line {first_row.number}: it has over {checks.MAX_SIZE} columns")
        needed = 2 * min(width * checks.MAX_SIZE, source.size)
        require_memory(needed, f"a lattice of {width} columns", "free some memory")
        table, starts = _read_rows(first_row, other_rows)

    if width == 1 and has_rows_over_several_lines(source):
        raise InputValueError("its rows run over several lines, which only valid JSON may do")
    if has_labels := has_row_labels(heading, starts, width):
        check_order([start.fields[0] for start in starts], starts[0], "rows")
        table = table[:, 1:]
    if heading and len(heading.fields) >= table.shape[1]:
        check_order(heading.fields[-table.shape[1] :], heading, "columns")
    for start, cell in zip(starts, table[:, 0], strict=True):
        if cell == NOT_A_CELL:
            raise bad_cell(start, 0)

    if not (shape := shape or stated_shape(source)) and len(table) != table.shape[1]:
        doubt = doubt_of_labels(heading, starts, table, has_labels)
        if doubt := doubt or doubt_of_extent(source, heading, starts, table):
            raise InputValueError(
                f"{doubt}. State the lattice's shape, with --shape ROWSxCOLUMNS or "
                f"shape=(rows, columns); as it stands it has {len(table)} rows and "
                f"{table.shape[1]} columns"
            )
    table = _without_numbers(table, shape, values) if shape else table
    checked_shape(table.shape)
    return np.ascontiguousarray(table), width > 1 and all(start.is_one_word for start in starts)


def _without_numbers(table: Cells, shape: tuple[int, int], values: CellValues) -> Cells:
    if len(table) == shape[0] + 1 and may_be_numbers(table[0], values):
        return table[1:]
    if table.shape[1] == shape[1] + 1 and may_be_numbers(table[:, 0], values):
        return table[:, 1:]
    if table.shape != shape:
        raise wrong_shape(table.shape, shape)
    return table


def wrong_shape(found: tuple[int, ...], stated: tuple[int, int]) -> InputValueError:
    return InputValueError("it has {} rows and {} columns, not {} and {}".format(*found, *stated))


def _read_rows(first: Line, others: Iterable[Line]) -> tuple[Cells, list[Line]]:
    """Return the rows as an array of cells, and each line reduced to its first field.

    The first column is not validated, because it may hold row labels.
    """
    width, table = len(first.fields), bytearray()
    starts: list[Line] = []
    for line in chain([first], others):
        cells = cells_of(line)
        if len(cells) != width and is_words(line):
            raise bad_cell(line, cells.find(NOT_A_CELL))
        if (column := cells.find(NOT_A_CELL, 1)) > 0:
            raise bad_cell(line, column)
        if line.margin != first.margin:
            short = max(line, first, key=lambda each: each.margin)
            raise bad_cell(short._replace(fields=[""], margin=short.margin - 1), 0)
        if len(cells) != width:
            raise ragged(line, first, may_list_steps=len(starts) == 1)
        if len(starts) > checks.MAX_SIZE:
            raise InputValueError(f"line {line.number}: it has over {checks.MAX_SIZE} rows")
        table += cells
        starts.append(line._replace(fields=line.fields[:1]))
    return np.frombuffer(table, np.uint8).reshape(-1, width), starts
