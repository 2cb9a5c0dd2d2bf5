"""Exact sums over instances, at each sample. Integer addition makes their order irrelevant.

An array of sums is uint64 of shape (samples, moments, 2): the low and high word of signed 128-bit
integers. It may stop short of the last sample, and its last two rows then repeat for ever, which
is what settled runs do.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Ints
from bml._util.jit import inline, kernel
from bml.backend.counts import OpenCounts
from bml.model import Model

Sums = NDArray[np.uint64]

MOMENTS, MOMENTS_WITH_TURNING, MOMENTS_WHEN_OPEN = 7, 11, 15
PARALLEL, PERP, DELAY, PARALLEL_SQUARED, PERP_SQUARED, DELAY_SQUARED, PRODUCT = range(MOMENTS)
DELAY_CROSS, DELAY_UPPER_SQUARED, LOST_DELAYS, LOST_SQUARES = range(MOMENTS, MOMENTS_WITH_TURNING)
CARS, CARS_SQUARED, EXITS, EXITS_SQUARED = range(MOMENTS_WITH_TURNING, MOMENTS_WHEN_OPEN)

DELAY_UNIT = 2**44
"""The delay, 1 - velocity, is summed as a whole number of parts in this many."""
SPLIT_BITS = 47
"""Turning cars can make a delay as low as -2**74, whose square would not fit. So a delay is
upper * 2**47 + lower, and the sums of lower**2, upper * lower and upper**2 are kept apart."""


def moments(model: Model) -> int:
    return MOMENTS_WHEN_OPEN if model.is_open else MOMENTS_WITH_TURNING if model.turn else MOMENTS


def bytes_per_sample(model: Model) -> int:
    return 16 * moments(model)


def zeros(samples: int, moments: int = MOMENTS) -> Sums:
    return np.zeros((samples, moments, 2), np.uint64)


def integers(sums: Sums, moment: int) -> NDArray[Any]:
    """One moment as Python's integers."""
    low, high = sums[:, moment, 0].astype(object), sums[:, moment, 1].view(np.int64)
    return low + (high.astype(object) << 64) if high.any() else low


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
def _add_product(sums: Sums, row: int, moment: int, one: int, other: int) -> None:
    """Both factors are from 0 to 2**47. The high word comes from their 24-bit halves."""
    a, b, c, d = one >> 24, one & (2**24 - 1), other >> 24, other & (2**24 - 1)
    high = (a * c + ((a * d + b * c + (b * d >> 24)) >> 24)) >> 16
    _add(sums, row, moment, np.uint64(one) * np.uint64(other), np.uint64(high))


@inline
def _add_distances(sums: Sums, row: int, d_parallel: int, d_perp: int) -> None:
    none = np.uint64(0)
    _add(sums, row, PARALLEL, np.uint64(d_parallel), none)
    _add(sums, row, PERP, np.uint64(d_perp), none)
    _add(sums, row, PARALLEL_SQUARED, np.uint64(d_parallel * d_parallel), none)
    _add(sums, row, PERP_SQUARED, np.uint64(d_perp * d_perp), none)
    _add(sums, row, PRODUCT, np.uint64(d_parallel * d_perp), none)


@inline
def _add_delay(sums: Sums, row: int, moves: int, free: int) -> None:
    # Stored sums depend on this rounding, which goes up by one part more below zero.
    delay = (free - moves) * (DELAY_UNIT / free) + 0.5
    upper = int(delay / 2**SPLIT_BITS)
    lower = int(delay - upper * float(2**SPLIT_BITS))
    _add(sums, row, DELAY, np.uint64(lower), np.uint64(lower >> 63))
    _add_product(sums, row, DELAY_SQUARED, abs(lower), abs(lower))
    if upper and sums.shape[1] >= MOMENTS_WITH_TURNING:
        _add(sums, row, DELAY, np.uint64(upper << SPLIT_BITS), np.uint64(upper >> 64 - SPLIT_BITS))
        _add_product(sums, row, DELAY_CROSS, -upper, -lower)
        _add_product(sums, row, DELAY_UPPER_SQUARED, -upper, -upper)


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
            if d_parallel[lattice, row] or d_perp[lattice, row]:
                _add_distances(sums, row, d_parallel[lattice, row], d_perp[lattice, row])
            # The velocity is 1 where no move was due, even if turning cars made some.
            if free and free != moves[lattice, row]:
                _add_delay(sums, row, moves[lattice, row], free)


@kernel
def add_open_samples(sums: Sums, counts: OpenCounts) -> None:
    """The same with open edges, where the backend counts the moves that were due."""
    for lattice in range(counts.moves.shape[0]):
        for row in range(counts.moves.shape[1]):
            _add_distances(sums, row, counts.d_parallel[lattice, row], counts.d_perp[lattice, row])
            free = counts.free_moves[lattice, row]
            if free:
                _add_delay(sums, row, counts.moves[lattice, row], free)
            cars, exits = counts.cars[lattice, row], counts.exits[lattice, row]
            _add(sums, row, CARS, np.uint64(cars), np.uint64(0))
            _add(sums, row, EXITS, np.uint64(exits), np.uint64(0))
            _add_product(sums, row, CARS_SQUARED, cars, cars)
            _add_product(sums, row, EXITS_SQUARED, exits, exits)


@kernel
def add_into(longer: Sums, shorter: Sums) -> None:
    stored = len(shorter)
    for row in range(len(longer)):
        source = row if row < stored else stored - 2 + (row - stored) % 2
        for moment in range(longer.shape[1]):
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
