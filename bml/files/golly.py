"""Reads the run-length (.rle) and macrocell (.mc) files of Golly, for its rule `traffic`.

States 1 and 2 are H and V cars before an H step. Before a V step, they are 4 and 3.
"""

import re
from collections.abc import Iterator
from contextlib import closing
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells
from bml._util.errors import InputValueError
from bml.files.sources import Source
from bml.files.text.lines import MOST_OTHER_LINES, numbered_lines
from bml.model import Model
from bml.model.lattice import EMPTY, H_CAR, V_CAR, checked_shape, require_room_for
from bml.model.standing import Standing

SUFFIXES = (".rle", ".mc")

_CARS = np.array([EMPTY, H_CAR, V_CAR, V_CAR, H_CAR], np.uint8)
_STATES = {".": 0, "b": 0, "o": 1, "A": 1, "B": 2, "C": 3, "D": 4}
_LIFE = "B3/S23"
_RLE_HEADER = re.compile(r"x *= *-?\d+ *, *y *= *-?\d+ *(?:, *rule *= *(.*))?")
_RUN = re.compile(r"([0-9]{0,9})(.?)")
_HIGHEST_LEVEL, _LEVEL_OF_A_BLOCK = 64, 6

_Lines = Iterator[tuple[int, str]]
_Shape = tuple[int, int] | None


def read_golly(source: Source, shape: _Shape) -> tuple[Cells, Standing]:
    """Read a Golly file, and return its lattice and time: 1 if the V cars move next, or else 0."""
    with closing(numbered_lines(source)) as lines:
        states = (_read_rle if source.suffix == ".rle" else _read_macrocell)(_filled(lines), shape)
    is_odd = bool(states.max() > 2)
    if is_odd and ((states == 1) | (states == 2)).any():
        raise InputValueError("it mixes states from before an H step (1, 2) and a V step (3, 4)")
    return _CARS[states] if is_odd else states, Standing(int(is_odd))


def _filled(lines: _Lines) -> _Lines:
    others = 0
    for number, text in lines:
        if (others := others + (text.strip()[:1] in "#")) > MOST_OTHER_LINES:
            raise InputValueError(f"line {number}: it has too many blank lines and comments")
        if text.strip():
            yield number, text.strip()


def _empty_torus(rule: str, shape: _Shape) -> Cells:
    name, _, grid = rule.strip().partition(":")
    if name.lower() != "traffic":
        raise InputValueError(f"its rule is '{name[:40]}', not Golly's 'traffic'")
    if torus := re.fullmatch(r"[Tt]([0-9]{1,9})(?:,([0-9]{1,9}))?", grid):
        shape = int(torus[2] or torus[1]), int(torus[1])
    elif grid:
        raise InputValueError(f"its grid ':{grid[:40]}' is not a plain torus such as :T64,64")
    elif shape is None:
        raise InputValueError(
            "its rule names no torus; add one as in traffic:T64,64, or state the shape"
        )
    require_room_for(Model(checked_shape(shape)))
    return np.zeros(shape, np.uint8)


def _too_large(torus: Cells) -> InputValueError:
    return InputValueError(
        "its pattern is larger than its torus of {} rows and {} columns".format(*torus.shape)
    )


def _read_rle(lines: _Lines, shape: _Shape) -> Cells:
    number, text = next((line for line in lines if not line[1].startswith("#")), (1, ""))
    if not (header := _RLE_HEADER.fullmatch(text)):
        raise InputValueError(
            f"line {number} is not a header such as x = 4, y = 4, rule = traffic:T4,4"
        )
    torus, row, column = _empty_torus(header[1] or _LIFE, shape), 0, 0
    for number, count, symbol in _runs(lines):
        if symbol == "!":
            return torus
        if symbol != "$" and (symbol not in _STATES or not count):
            raise InputValueError(
                f"line {number}: '{count}{symbol}' is no run of a state of the rule"
            )
        row, column = (row + max(1, count), 0) if symbol == "$" else (row, column + count)
        if row + (symbol != "$") > len(torus) or column > torus.shape[1]:
            raise _too_large(torus)
        if symbol != "$":
            torus[row, column - count : column] = _STATES[symbol]
    raise InputValueError("it is cut short: there is no closing '!'")


def _runs(lines: _Lines) -> Iterator[tuple[int, int, str]]:
    """Yield the line number, count and symbol of each run, even one that is split over lines."""
    digits = ""
    for number, text in (line for line in lines if not line[1].startswith("#")):
        for run in _RUN.finditer(digits + "".join(text.split())):
            if not run[2]:
                digits = run[1]
                break
            yield number, int(run[1] or 1), run[2]


class _Macrocell(NamedTuple):
    """A node of a macrocell file's quadtree, which covers a square of side 2**level.

    `parts` holds its four quadrants: cell states at level 1, and otherwise indices of nodes.
    """

    level: int
    parts: list[int]
    box: tuple[int, int, int, int] | None
    """The first and last row and the first and last column that hold a car."""

    def corners(self) -> Iterator[tuple[int, int, int]]:
        """Yield each quadrant that is not 0, with the row and column of its corner in the node."""
        half = 2 ** (self.level - 1)
        return ((part, k // 2 * half, k % 2 * half) for k, part in enumerate(self.parts) if part)


def _read_macrocell(lines: _Lines, shape: _Shape) -> Cells:
    if not next(lines, (1, ""))[1].startswith("[M2]"):
        raise InputValueError("it does not begin with [M2], as a macrocell file does")
    rule, torus, nodes = _LIFE, None, [_Macrocell(0, [], None)]
    for number, text in lines:
        if text.startswith("#R"):
            rule = text[2:]
        elif not text.startswith("#"):
            torus = _empty_torus(rule, shape) if torus is None else torus
            nodes.append(_node(number, text, nodes))
    torus = _empty_torus(rule, shape) if torus is None else torus
    if box := nodes[-1].box:
        # The size is known from the nodes alone, before any of them is expanded.
        if box[1] - box[0] >= len(torus) or box[3] - box[2] >= torus.shape[1]:
            raise _too_large(torus)
        fits = 2 ** nodes[-1].level <= min(torus.shape)
        _paint(torus, nodes, (0, 0) if fits else (-box[0], -box[2]))
    return torus


def _node(number: int, text: str, nodes: list[_Macrocell]) -> _Macrocell:
    if not re.fullmatch(r"[0-9]{1,9}(\s+[0-9]{1,9}){4}", text):
        raise InputValueError(f"line {number} is not a level followed by four parts")
    level, *parts = map(int, text.split())
    if level == 1:
        is_valid = max(parts) < len(_CARS)
    else:
        is_valid = all(p < len(nodes) and nodes[p].level == level - 1 for p in parts if p)
    if not (is_valid and 1 <= level <= _HIGHEST_LEVEL):
        raise InputValueError(f"line {number} names a state, a level or a node that does not exist")
    boxes = [
        (i + box[0], i + box[1], j + box[2], j + box[3])
        for part, i, j in _Macrocell(level, parts, None).corners()
        if (box := (0, 0, 0, 0) if level == 1 else nodes[part].box)
    ]
    if not boxes:
        return _Macrocell(level, parts, None)
    tops, bottoms, lefts, rights = zip(*boxes, strict=True)
    return _Macrocell(level, parts, (min(tops), max(bottoms), min(lefts), max(rights)))


def _paint(torus: Cells, nodes: list[_Macrocell], corner: tuple[int, int]) -> None:
    @lru_cache(maxsize=2**14)
    def block(index: int) -> Cells:
        node = nodes[index]
        cells, half = np.zeros((2**node.level,) * 2, np.uint8), 2 ** (node.level - 1)
        for part, i, j in node.corners():
            cells[i : i + half, j : j + half] = part if node.level == 1 else block(part)
        return cells

    def paint(index: int, row: int, column: int) -> None:
        if not (box := nodes[index].box):
            return
        if nodes[index].level > _LEVEL_OF_A_BLOCK:
            for part, i, j in nodes[index].corners():
                paint(part, row + i, column + j)
            return
        top, bottom, left, right = box
        cars = block(index)[top : bottom + 1, left : right + 1]
        torus[row + top : row + bottom + 1, column + left : column + right + 1] = cars

    paint(len(nodes) - 1, *corner)
