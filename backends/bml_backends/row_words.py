"""Lattices as rows of words, which every backend uses for rectangles and for noise.

Bit b of `words[lattice, i, w, species]` is cell (i, 32 w + b). That is the order in which the noise
comes. The spare bits of a row's last word are zero.
"""

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.counts import OpenCounts
from bml.model import Model
from bml.model.lattice import H_CAR, V_CAR, free_moves, strips
from bml.model.noise import Words, threshold


def needs_rows(model: Model) -> bool:
    """The faster kernels that follow the counter-diagonals take only the paper's model."""
    return not (model.is_square and model.is_deterministic)


def thresholds(model: Model) -> tuple[int, int, int]:
    """A cell has an event if its number is under these, which are indexed by purpose."""
    return threshold(model.turn), threshold(model.skip), threshold(model.inflow or 0)


def words_in(columns: int) -> int:
    return -(-columns // 32)


def pack_rows(lattices: Cells) -> Words:
    count, rows, columns = lattices.shape
    lines = lattices.reshape(-1, columns)
    packed = np.zeros((2, len(lines), 4 * words_in(columns)), np.uint8)
    for some in strips(*lines.shape):
        for plane, car in zip(packed, (H_CAR, V_CAR), strict=True):
            plane[some, : -(-columns // 8)] = np.packbits(lines[some] & car, 1, bitorder="little")
    return np.stack(list(packed.view("<u4")), axis=-1, dtype=np.uint32).reshape(count, rows, -1, 2)


def unpack_rows(words: Words, columns: int) -> Cells:
    lines = words.reshape(-1, *words.shape[2:])
    cells = np.empty((len(lines), columns), np.uint8)
    for some in strips(*cells.shape):
        planes = np.ascontiguousarray(np.moveaxis(lines[some], -1, 0), "<u4").view(np.uint8)
        h, v = np.unpackbits(planes, -1, count=columns, bitorder="little")
        cells[some] = h + V_CAR * v
    return cells.reshape(len(words), -1, columns)


def cars_in(words: Words) -> Ints:
    """The H and V cars, with shape (2, lattices)."""
    return np.array([np.bitwise_count(words[..., k]).sum((1, 2), np.int64) for k in (0, 1)])


def coprime_d_perp(cars: Ints) -> Ints:
    """With one counter-diagonal it never changes, so no kernel need count it."""
    return np.asarray(2 * cars.min(axis=0)[:, np.newaxis])


def from_edges(found: Ints, cars: Ints, start: int, times: Ints) -> tuple[OpenCounts, Ints]:
    """The counts of open lattices that had `cars` at `start`, and the cars that they end with.

    For each lattice and sample, `found` stacks the three `Counts` and the exits; the changes in the
    H cars and the V cars since the sample before; and the free moves that those changes added.
    """
    d_parallel, d_perp, moves, exits, _, _, added = found
    after = cars[..., np.newaxis] + found[4:6].cumsum(axis=2)
    h_cars, v_cars = after - found[4:6]
    due = free_moves(h_cars, v_cars, np.concatenate([[start], times[:-1]]), times) + added
    return OpenCounts(d_parallel, d_perp, moves, after.sum(axis=0), exits, due), after[..., -1]
