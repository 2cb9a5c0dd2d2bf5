"""The baseline: one byte per cell and a parallel loop over rows, as a researcher would write it.

The inner loops have no branches and no modulo, so the compiler vectorises them.
"""

from collections.abc import Callable
from functools import cache
from typing import TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from bml import Backend, Batch, Counts
from bml._util.arrays import Cells, Ints

F = TypeVar("F")
Tallies = NDArray[np.uint16]

EMPTY, H, V = np.uint8(0), np.uint8(1), np.uint8(2)

# Below this, starting the threads costs more than a step does.
_SMALLEST_PARALLEL_SIZE = 256


def _compiled(function: F) -> F:
    return cast(F, numba.njit(function, nogil=True))


@_compiled
def _next_cell(behind: int, here: int, ahead: int, car: np.uint8) -> np.uint8:
    arrives = (here == EMPTY) & (behind == car)
    leaves = (here == car) & (ahead == EMPTY)
    return np.uint8(car if arrives else EMPTY if leaves else here)


@_compiled
def _move_line(behind: Cells, here: Cells, ahead: Cells, new: Cells, car: np.uint8) -> int:
    moves = np.uint16(0)
    for j in range(len(here)):
        new[j] = _next_cell(behind[j], here[j], ahead[j], car)
        moves = np.uint16(moves + ((here[j] == car) & (ahead[j] == EMPTY)))
    return int(moves)


@_compiled
def _move_row(old: Cells, new: Cells, i: int, time: int) -> int:
    size, row = len(old), old[i]
    if time % 2:
        return _move_line(old[i - 1], row, old[(i + 1) % size], new[i], V)
    moves = _move_line(row[:-2], row[1:-1], row[2:], new[i, 1:-1], H)
    for j in range(0, size, max(1, size - 1)):
        ahead = row[(j + 1) % size]
        new[i, j] = _next_cell(row[j - 1], row[j], ahead, H)
        moves += (row[j] == H) & (ahead == EMPTY)
    return moves


@_compiled
def _measure_row(cells: Cells, i: int, h: Tallies, v: Tallies) -> int:
    """Add row i to the counts on diagonals i to i + L - 1, and return its pairs of like cars."""
    row, right, below = cells[i], cells[i, 1:], cells[(i + 1) % len(cells)]
    pairs = np.uint16((row[-1] == H) & (row[0] == H))
    for j in range(len(right)):
        pairs = np.uint16(pairs + (row[j] & right[j] & H))
    for j in range(len(row)):
        pairs = np.uint16(pairs + ((row[j] & below[j]) >> 1))
        h[j] += row[j] & H
        v[j] += row[j] >> 1
    return int(pairs)


def _step(old: Cells, new: Cells, time: int) -> int:
    moves = 0
    for i in numba.prange(len(old)):
        moves += _move_row(old, new, int(np.int64(i)), time)
    return moves


def _count(cells: Cells, diagonals: Tallies) -> int:
    """Each strip of rows counts the diagonals in its own part of `diagonals`."""
    size, strips, pairs = len(cells), len(diagonals), 0
    for strip in numba.prange(strips):
        h, v = diagonals[strip, 0], diagonals[strip, 1]
        for i in range(strip * size // strips, (strip + 1) * size // strips):
            pairs += _measure_row(cells, i, h[i:], v[i:])
    return pairs


@_compiled
def _d_perp(diagonals: Tallies, time: int) -> int:
    size = diagonals.shape[2] // 2
    cars = np.zeros((2, size), np.uint16)
    for strip in diagonals:
        for species in range(2):
            for n in range(size):
                cars[species, n] += strip[species, n] + strip[species, n + size]
    moving, waiting, total = cars[time % 2], cars[1 - time % 2], 0
    for n in range(size):
        total += min(moving[n], waiting[n]) + min(moving[n - 1], waiting[n])
    return total


@cache
def _recorder(parallel: bool) -> Callable[[Cells, int, int, int, Ints], None]:
    step, count = (numba.njit(loop, parallel=parallel) for loop in (_step, _count))

    @_compiled
    def record(buffers: Cells, time: int, every: int, threads: int, out: Ints) -> None:
        """The lattice at time t is `buffers[t % 2]`."""
        for sample in range(out.shape[1]):
            for _ in range(every):
                out[2, sample] += step(buffers[time % 2], buffers[1 - time % 2], time)
                time += 1
            diagonals = np.zeros((threads, 2, 2 * buffers.shape[1]), np.uint16)
            out[0, sample] = count(buffers[time % 2], diagonals)
            out[1, sample] = _d_perp(diagonals, time)

    return record


class TextbookBatch(Batch):
    def __init__(self, lattices: Cells, time: int, threads: int) -> None:
        self._buffers = np.stack([lattices, lattices], axis=1)
        self._time = time
        worth_it = lattices.shape[-1] >= _SMALLEST_PARALLEL_SIZE
        self._threads = min(threads, numba.config.NUMBA_NUM_THREADS) if worth_it else 1

    def record(self, every: int, samples: int) -> Counts:
        if self._threads > 1:
            numba.set_num_threads(self._threads)
        counts = np.zeros((len(self._buffers), 3, samples), np.int64)
        for buffers, out in zip(self._buffers, counts, strict=True):
            _recorder(self._threads > 1)(buffers, self._time, every, self._threads, out)
        self._time += every * samples
        return Counts(*counts.swapaxes(0, 1))

    def keep(self, indices: Ints) -> None:
        self._buffers = self._buffers[indices]

    def lattices(self) -> Cells:
        return self._buffers[:, self._time % 2].copy()


class TextbookBackend(Backend):
    device = "CPU, one byte per cell in parallel Numba"

    def load(self, lattices: Cells, time: int, threads: int) -> Batch:
        return TextbookBatch(lattices, time, threads)
