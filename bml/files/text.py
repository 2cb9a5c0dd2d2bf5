"""Lattices as text: tells the cells from titles, column names and row numbers.

The numbers that pandas puts on up to three rows or columns are valid cells too. They are dropped
where the header leaves a gap for the row numbers. Otherwise a square is taken as it stands, and a
rectangle that could be read in two ways needs its shape to be stated.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import IO

import numpy as np

from bml._util import checks
from bml._util.arrays import Cells
from bml._util.errors import InputValueError
from bml._util.machine import require_memory
from bml.files.lines import Line, read_lines, stated_shape
from bml.model.lattice import EMPTY, H_CAR, V_CAR, checked_shape, strips

SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": " "}

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,4})?", re.IGNORECASE)
_LONGEST_NUMBER = 100
_CELLS = EMPTY, H_CAR, V_CAR
_NOT_A_CELL = 255


def write_text(file: IO[bytes], lattice: Cells, separator: str) -> None:
    rows, columns = lattice.shape
    if rows != columns and (_may_be_numbers(lattice[0]) or _may_be_numbers(lattice[:, 0])):
        file.write(f"# shape: {rows}x{columns}\n".encode())
    for some in strips(rows, columns):
        characters = np.repeat(lattice[some] + ord("0"), 2, axis=1)
        characters[:, 1::2] = ord(separator)
        characters[:, -1] = ord("\n")
        file.write(characters.tobytes())


def read_text(path: Path, shape: tuple[int, int] | None) -> Cells:
    """`shape` settles what is ambiguous."""
    with closing(read_lines(path)) as lines:
        heading, first_row, other_rows = _skip_headings(lines)
        width = len(first_row.fields)
        needed = 2 * min(width * checks.MAX_SIZE, path.stat().st_size)
        require_memory(needed, f"a lattice of {width} columns", "free some memory")
        table, starts = _read_rows(first_row, other_rows)

    if has_labels := _has_row_labels(heading, starts, width):
        _check_order([start.fields[0] for start in starts], starts[0], "rows")
        table = table[:, 1:]
    if heading and len(heading.fields) >= table.shape[1]:
        _check_order(heading.fields[-table.shape[1] :], heading, "columns")
    for start, cell in zip(starts, table[:, 0], strict=True):
        if cell == _NOT_A_CELL:
            raise _bad_cell(start, 0)

    if shape is None and len(table) != table.shape[1]:
        shape = stated_shape(path)
        if shape is None and (doubt := _doubt(heading, starts, table, has_labels)):
            raise InputValueError(
                f"{doubt}. State the lattice's shape, with --shape ROWSxCOLUMNS or "
                f"shape=(rows, columns); as it stands it has {len(table)} rows and "
                f"{table.shape[1]} columns"
            )
    table = _without_numbers(table, shape) if shape else table
    checked_shape(table.shape)
    return np.ascontiguousarray(table)


def _may_be_numbers(line: Cells) -> bool:
    return len(line) <= len(_CELLS) and _count_up([str(cell) for cell in line])


def _without_numbers(table: Cells, shape: tuple[int, int]) -> Cells:
    if len(table) == shape[0] + 1 and _may_be_numbers(table[0]):
        return table[1:]
    if table.shape[1] == shape[1] + 1 and _may_be_numbers(table[:, 0]):
        return table[:, 1:]
    if table.shape != shape:
        raise wrong_shape(table.shape, shape)
    return table


def wrong_shape(found: tuple[int, ...], stated: tuple[int, int]) -> InputValueError:
    return InputValueError("it has {} rows and {} columns, not {} and {}".format(*found, *stated))


def _doubt(heading: Line | None, starts: list[Line], table: Cells, has_labels: bool) -> str | None:
    """Why a table that is not square could be another lattice than it seems."""
    rows, columns = table.shape
    names = heading.fields if heading else []
    if has_labels or (len(names) == columns and _count_up(_endings(names))):
        return None
    if rows > 1 and _may_be_numbers(table[0]):
        return f"line {starts[0].number} is ambiguous: it may hold cells, or number the columns"
    if columns > 1 and _may_be_numbers(table[:, 0]):
        return "column 1 is ambiguous: it may hold cells, or number the rows"
    entries = list(names[0]) if len(names) == 1 < columns else names
    is_like_a_row = len(set(entries)) < len(entries) or any(_number(e) in _CELLS for e in entries)
    if heading and len(entries) == columns and is_like_a_row:
        return f"line {heading.number} is ambiguous: it may be a heading, or a row with mistakes"
    return None


def _number(field: str) -> Decimal | None:
    field = field.strip()
    is_number = len(field) <= _LONGEST_NUMBER and _NUMBER.fullmatch(field)
    return Decimal(field.replace(",", ".")) if is_number else None


class _CellValues(dict[str, int]):
    """Parses each spelling of a cell once, which is what makes large files quick."""

    def __missing__(self, field: str) -> int:
        number = _number(field)
        if number is None or number not in _CELLS:
            return _NOT_A_CELL
        return self.setdefault(field, int(number))


def _count_up(fields: Sequence[str]) -> bool:
    """Whether these are the numbers 0, 1, 2, … or 1, 2, 3, …"""
    return any(all(_number(f) == n for n, f in enumerate(fields, first)) for first in (0, 1))


def _endings(names: Sequence[str]) -> list[str]:
    """The numbers in names such as R's V1, V2, …"""
    return [re.sub(r"^\D+", "", name) for name in names]


def _check_order(names: Sequence[str], line: Line, what: str) -> None:
    endings = _endings(names)
    if not _count_up(endings) and _count_up(sorted(endings, key=lambda e: (len(e), e))):
        raise InputValueError(
            f"line {line.number}: the {what} are numbered out of order "
            f"({', '.join(names[:4])}, ...); sort them, or remove their names"
        )


def _skip_headings(lines: Iterator[Line]) -> tuple[Line | None, Line, Iterable[Line]]:
    """Return the last line above the rows if there is one, the first row, and the other rows."""
    first = heading = None
    line = next(lines, None)
    while line:
        following = next(lines, None)
        numbers_columns = _numbers_columns(line, following)
        if following and numbers_columns:
            _check_column_count(line, following)
            return line, following, lines
        if not numbers_columns and not _is_words(line):
            return heading, line, chain([following] if following else [], lines)
        first, heading, line = first or line, line, following
    if first is None:
        raise InputValueError("it is empty, or has only comments")
    raise _bad_cell(first, _cells(first).find(_NOT_A_CELL))


def _cells(line: Line) -> bytes:
    return bytes(map(_CellValues().__getitem__, line.fields))


def _is_words(line: Line) -> bool:
    """Whether it is a title or column names, and not a row with a mistake in it."""
    mostly_other = 2 * _cells(line).count(_NOT_A_CELL) >= len(line.fields)
    return mostly_other and any(f.strip() and _number(f) is None for f in line.fields)


def _numbers_columns(line: Line, following: Line | None) -> bool:
    has_corner_name = _number(line.fields[0]) is None
    names = line.fields[has_corner_name:]
    if not names or not _count_up(names):
        return False
    if _number(names[-1]) not in _CELLS:
        return True
    leaves_gap = line.indented and following is not None and len(following.fields) == len(names) + 1
    return leaves_gap and not has_corner_name and _number(names[0]) == 0


def _check_column_count(header: Line, row: Line) -> None:
    if len(row.fields) - len(header.fields) not in (0, 1):
        raise _ragged(row, header)


def _read_rows(first: Line, others: Iterable[Line]) -> tuple[Cells, list[Line]]:
    """Return the table, unchecked in its first column, and each line cut to that column."""
    width, value_of = len(first.fields), _CellValues().__getitem__
    table = bytearray()
    starts: list[Line] = []
    for line in chain([first], others):
        cells = bytes(map(value_of, line.fields))
        if len(cells) != width and _is_words(line):
            raise _bad_cell(line, cells.find(_NOT_A_CELL))
        if (column := cells.find(_NOT_A_CELL, 1)) > 0:
            raise _bad_cell(line, column)
        if line.margin != first.margin:
            short = max(line, first, key=lambda each: each.margin)
            raise _bad_cell(short._replace(fields=[""], margin=short.margin - 1), 0)
        if len(cells) != width:
            raise _ragged(line, first)
        if len(starts) > checks.MAX_SIZE:
            raise InputValueError(f"line {line.number}: it has over {checks.MAX_SIZE} rows")
        table += cells
        starts.append(line._replace(fields=line.fields[:1]))
    return np.frombuffer(table, np.uint8).reshape(-1, width), starts


def _has_row_labels(heading: Line | None, starts: list[Line], width: int) -> bool:
    labels = [start.fields[0] for start in starts]
    numbered = _count_up(labels)
    named = all(_number(label) is None for label in labels) and len(set(labels)) == len(labels)
    if heading and _leaves_gap(heading, starts[0], width):
        if not (numbered or named):
            raise InputValueError(
                f"line {heading.number} leaves the first column for row numbers, "
                "but that column does not count up from 0 or 1"
            )
        return True
    if numbered:
        return width > 1 and _number(labels[-1]) not in _CELLS
    # One or two words could as well be mistakes, unless the table is square without them.
    return named and width > 1 and (len(labels) > 2 or 1 < len(labels) == width - 1)


def _leaves_gap(header: Line, row: Line, width: int) -> bool:
    """Whether `header` names every column but the first. A title may be that long by chance."""
    if len(header.fields) != width - 1:
        return False
    endings = _endings(header.fields)
    is_numbered = _count_up(endings) and (width > 2 or endings == header.fields)
    return header.margin > row.margin or is_numbered


def _bad_cell(line: Line, column: int) -> InputValueError:
    field = line.fields[column].strip()
    found = repr(field if len(field) <= 30 else f"{field[:30]}...") if field else "blank"
    return InputValueError(
        f"line {line.number}, column {line.margin + column + 1} is {found}; "
        "cells must be 0 (empty), 1 (H car) or 2 (V car)"
    )


def _ragged(line: Line, other: Line) -> InputValueError:
    return InputValueError(
        f"line {line.number} has {len(line.fields)} values, "
        f"but line {other.number} has {len(other.fields)}"
    )
