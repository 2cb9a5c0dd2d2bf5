"""Exact sums over instances, at each sample. Integer addition makes their order irrelevant.

An array of sums is uint64 of shape (samples, MOMENTS, 2): the low and high word of 128-bit
integers. It may stop short of the last sample, and its last two rows then repeat for ever, which
is what settled runs do.
"""

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Ints
from bml._util.jit import inline, kernel

Sums = NDArray[np.uint64]

MOMENTS = 7
PARALLEL, PERP, DELAY, PARALLEL_SQUARED, PERP_SQUARED, DELAY_SQUARED, PRODUCT = range(MOMENTS)
BYTES_PER_SAMPLE = MOMENTS * 16

DELAY_UNIT = 2**44
"""The delay, 1 - velocity, is summed as a whole number of parts in this many."""


def zeros(samples: int) -> Sums:
    return np.zeros((samples, MOMENTS, 2), np.uint64)


def rows_for(samples: int, stored: int) -> Ints:
    """Which of `stored` rows holds each of `samples` samples."""
    rows = np.arange(samples)
    rows[stored:] = stored - 2 + (rows[stored:] - stored) % 2
    return rows


@inline
def _add(sums: Sums, row: int, moment: int, low: np.uint64, high: np.uint64) -> None:
    total = sums[row, moment, 0] + low
    sums[row, moment, 0] = total
    sums[row, moment, 1] += high + np.uint64(total < low)


@inline
def _add_sample(sums: Sums, row: int, d_parallel: int, d_perp: int, delay: int) -> None:
    none = np.uint64(0)
    _add(sums, row, PARALLEL, np.uint64(d_parallel), none)
    _add(sums, row, PERP, np.uint64(d_perp), none)
    _add(sums, row, DELAY, np.uint64(delay), none)
    _add(sums, row, PARALLEL_SQUARED, np.uint64(d_parallel * d_parallel), none)
    _add(sums, row, PERP_SQUARED, np.uint64(d_perp * d_perp), none)
    _add(sums, row, PRODUCT, np.uint64(d_parallel * d_perp), none)
    # Only this square passes 64 bits. Its high word comes from the two 22-bit halves.
    upper, lower = delay >> 22, delay & (2**22 - 1)
    high = (upper * upper + ((2 * upper * lower + (lower * lower >> 22)) >> 22)) >> 20
    _add(sums, row, DELAY_SQUARED, np.uint64(delay) * np.uint64(delay), np.uint64(high))


@kernel
def add_samples(
    sums: Sums, d_parallel: Ints, d_perp: Ints, moves: Ints, cars: Ints, turns: Ints
) -> None:
    """Add the samples of some lattices, from the first row of `sums` on.

    `cars` is indexed [species, lattice], and `turns` [species, sample] counts the steps of each
    species since the sample before.
    """
    for lattice in range(moves.shape[0]):
        for row in range(moves.shape[1]):
            free = cars[0, lattice] * turns[0, row] + cars[1, lattice] * turns[1, row]
            delay = int((free - moves[lattice, row]) * (DELAY_UNIT / max(1, free)) + 0.5)
            _add_sample(sums, row, d_parallel[lattice, row], d_perp[lattice, row], delay)


@kernel
def add_into(longer: Sums, shorter: Sums) -> None:
    stored = len(shorter)
    for row in range(len(longer)):
        source = row if row < stored else stored - 2 + (row - stored) % 2
        for moment in range(MOMENTS):
            _add(longer, row, moment, shorter[source, moment, 0], shorter[source, moment, 1])


def added(one: Sums, other: Sums) -> Sums:
    shorter, longer = sorted((one, other), key=len)
    total = longer.copy()
    add_into(total, shorter)
    return total


def subtracted(one: Sums, other: Sums, samples: int) -> Sums:
    """The difference at each of the first `samples` samples."""
    one, other = (sums[rows_for(samples, len(sums))] for sums in (one, other))
    difference = one - other
    difference[..., 1] -= one[..., 0] < other[..., 0]
    return difference


def words(number: int) -> tuple[int, int]:
    return number % 2**64, number >> 64


def shortest(sums: Sums) -> Sums:
    """Drop the rows that only repeat, so that equal sums are stored alike."""
    news = np.flatnonzero((sums[2:] != sums[:-2]).any(axis=(1, 2)))
    return sums[: news[-1] + 3 if len(news) else 2]
