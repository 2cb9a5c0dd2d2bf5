"""The executable specification: the model's equations, written to be checked by eye.

H and V are 0/1 arrays whose last two axes are the row i and the column j. No other backend
shares code with this file.
"""

import math

import numpy as np

from bml._util.arrays import Cells, Ints

ROW, COLUMN = -2, -1


def ahead(X: Cells, axis: int) -> Cells:
    """X(i+1, j) along ROW, X(i, j+1) along COLUMN."""
    return np.roll(X, -1, axis)


def behind(X: Cells, axis: int) -> Cells:
    """X(i-1, j) along ROW, X(i, j-1) along COLUMN."""
    return np.roll(X, 1, axis)


def total(X: Cells) -> Ints:
    return np.asarray(X.sum(axis=(ROW, COLUMN), dtype=np.int64))


def step(H: Cells, V: Cells, t: int) -> tuple[Cells, Cells, Ints]:
    """Return H and V at time t + 1, and the number of cars that moved."""
    occupied = H + V
    if t % 2 == 0:
        arrived = behind(H, COLUMN) * (1 - occupied)
        blocked = H * ahead(occupied, COLUMN)
        return arrived + blocked, V, total(arrived)
    arrived = behind(V, ROW) * (1 - occupied)
    blocked = V * ahead(occupied, ROW)
    return H, arrived + blocked, total(arrived)


def noisy_step(H: Cells, V: Cells, t: int, turn: Cells, skip: Cells) -> tuple[Cells, Cells, Ints]:
    """The same under noise. `turn` and `skip` are 1 in the cells that have that event."""
    axis, h_tries = (COLUMN, 1 - turn) if t % 2 == 0 else (ROW, turn)
    can_go = (1 - ahead(H + V, axis)) * (1 - skip)
    h_moves, v_moves = H * h_tries * can_go, V * (1 - h_tries) * can_go
    return (
        H - h_moves + behind(h_moves, axis),
        V - v_moves + behind(v_moves, axis),
        total(h_moves + v_moves),
    )


def d_parallel(H: Cells, V: Cells) -> Ints:
    return total(H * ahead(H, COLUMN)) + total(V * ahead(V, ROW))


def cars_per_diagonal(X: Cells) -> Ints:
    """Sum X(i, j) over the cells with i + j = n, modulo gcd(R, C), for each n."""
    *lattices, R, C = X.shape
    cars = np.zeros((*lattices, C), np.int64)
    for i in range(R):
        cars += np.roll(X[..., i, :], i, axis=-1)
    return np.asarray(cars.reshape(*lattices, -1, math.gcd(R, C)).sum(axis=-2))


def d_perp(H: Cells, V: Cells, t: int) -> Ints:
    h, v = cars_per_diagonal(H), cars_per_diagonal(V)
    moving, waiting = (h, v) if t % 2 == 0 else (v, h)
    same_diagonal = np.minimum(h, v)
    next_diagonal = np.minimum(moving, np.roll(waiting, -1, axis=-1))
    return np.asarray((same_diagonal + next_diagonal).sum(axis=-1))
