"""Finds the reasons why a table that is not square might not be the lattice that it seems."""

import re
from contextlib import closing

import numpy as np

from bml._util.arrays import Cells
from bml.files.convention import CellValues
from bml.files.sources import Source
from bml.files.text.fields import count_up, endings_of, is_cell
from bml.files.text.lines import Line, numbered_lines
from bml.model.lattice import H_CAR, V_CAR

_ONLY_SEPARATORS = re.compile(r'[ "]*[,;|\t][\s,;|"]*')
_SMALLEST_SNAPSHOT = 4
"""The smallest side at which squares hardly ever have the same cars in each lane by chance."""


def may_be_numbers(line: Cells, values: CellValues) -> bool:
    """Whether a row or a column could be the labels 0, 1, 2 instead of cells."""
    return len(line) <= len(values.names) and count_up([values.names[cell] for cell in line])


def may_be_snapshots(table: Cells) -> bool:
    """Whether a table is several squares that have the same cars in each lane, as in one run."""
    rows, side = table.shape
    if rows % side or rows == side or side < _SMALLEST_SNAPSHOT:
        return False
    squares = table.reshape(-1, side, side)
    for axes in (1, 2), (2, 1):  # The file may be transposed.
        lanes = np.hstack(
            [(squares == x).sum(k) for x, k in zip((H_CAR, V_CAR), axes, strict=True)]
        )
        if lanes.any() and (lanes == lanes[0]).all():
            return True
    return False


def doubt_of_extent(
    source: Source, heading: Line | None, starts: list[Line], table: Cells
) -> str | None:
    """Return why a table may have lost a row or a column, or may hold several lattices, or None."""
    rows, columns = table.shape
    usual = min((line.gap for line in starts[1:]), default=0)
    breaks = [k for k in range(1, rows) if starts[k].gap > usual]
    with closing(numbered_lines(source)) as lines:
        emptied = [number for number, text in lines if _ONLY_SEPARATORS.fullmatch(text)]
    if heading:  # A spreadsheet's title usually has an empty row below it.
        last_heading = heading.number + (len(heading.fields) < columns)
        emptied = [number for number in emptied if number > last_heading]
    within = [number for number in emptied if starts[0].number < number < starts[-1].number]
    if (within and breaks) or rows < columns == rows + len(emptied):
        return f"line {(within or emptied)[0]} is ambiguous: it may be a row that was emptied"
    if breaks and breaks == list(range(breaks[0], rows, breaks[0])) and not rows % breaks[0]:
        place = starts[breaks[0]].number
        return f"line {place} is ambiguous: after a gap, it may begin another lattice"
    if breaks and rows + len(breaks) == columns:
        place = starts[breaks[0]].number - 1
        return f"line {place} is ambiguous: it may be a row that was emptied"
    if columns < rows <= columns + min(line.blanks for line in starts):
        return "its blank column is ambiguous: it may be a column that was emptied"
    if may_be_snapshots(table):
        return f"it is ambiguous: it may hold {rows // columns} snapshots of one run"
    return None


def doubt_of_labels(
    heading: Line | None, starts: list[Line], table: Cells, has_labels: bool
) -> str | None:
    """Return why the first row or column may hold labels, or a heading may be a row, or None."""
    rows, columns = table.shape
    names = heading.fields if heading else []
    if has_labels or (len(names) == columns and count_up(endings_of(names))):
        return None
    if rows > 1 and columns > 1 and starts[0].is_one_word and not starts[1].is_one_word:
        return f"line {starts[0].number} is ambiguous: it may hold cells, or the number of a step"
    if rows > 1 and may_be_numbers(table[0], starts[0].values):
        return f"line {starts[0].number} is ambiguous: it may hold cells, or number the columns"
    if columns > 1 and may_be_numbers(table[:, 0], starts[0].values):
        return "column 1 is ambiguous: it may hold cells, or number the rows"
    entries = list(names[0]) if len(names) == 1 < columns else names
    is_like_a_row = len(set(entries)) < len(entries) or any(is_cell(starts[0], e) for e in entries)
    if heading and len(entries) == columns and is_like_a_row:
        return f"line {heading.number} is ambiguous: it may be a heading, or a row with mistakes"
    return None
