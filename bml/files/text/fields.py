"""What the fields of a line mean."""

import re
from collections.abc import Sequence
from decimal import Decimal

from bml._util.errors import InputValueError
from bml.files.text.lines import Line
from bml.model.lattice import EMPTY, H_CAR, V_CAR

_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,4})?", re.IGNORECASE)
_LONGEST_NUMBER = 100
CELLS = EMPTY, H_CAR, V_CAR
NOT_A_CELL = 255


def number_in(field: str) -> Decimal | None:
    field = field.strip()
    is_number = len(field) <= _LONGEST_NUMBER and _NUMBER.fullmatch(field)
    return Decimal(field.replace(",", ".")) if is_number else None


class CellValues(dict[str, int]):
    """Parses each spelling of a cell once, which is what makes large files quick."""

    def __missing__(self, field: str) -> int:
        number = number_in(field)
        if number is None or number not in CELLS:
            return NOT_A_CELL
        return self.setdefault(field, int(number))


def count_up(fields: Sequence[str]) -> bool:
    """Whether these are the numbers 0, 1, 2, … or 1, 2, 3, …"""
    return any(all(number_in(f) == n for n, f in enumerate(fields, first)) for first in (0, 1))


def endings_of(names: Sequence[str]) -> list[str]:
    """The numbers in names such as R's V1, V2, …"""
    return [re.sub(r"^\D+", "", name) for name in names]


def cells_of(line: Line) -> bytes:
    return bytes(map(CellValues().__getitem__, line.fields))


def bad_cell(line: Line, column: int) -> InputValueError:
    field = line.fields[column].strip()
    found = repr(field if len(field) <= 30 else f"{field[:30]}...") if field else "blank"
    return InputValueError(
        f"line {line.number}, column {line.margin + column + 1} is {found}; "
        "cells must be 0 (empty), 1 (H car) or 2 (V car)"
    )


def ragged(line: Line, other: Line, may_list_steps: bool = True) -> InputValueError:
    advice = f"; if line {other.number} only lists steps, state the shape of the rest"
    return InputValueError(
        f"line {line.number} has {len(line.fields)} values, "
        f"but line {other.number} has {len(other.fields)}{advice * may_list_steps}"
    )
