"""The integers that a backend counts. Code above the contract treats them all alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Ints


class Counts(NamedTuple):
    """What a backend measures: three int64 arrays of shape (lattices, samples).

    Attributes:
        d_parallel: The pairs of like cars in which one is directly behind the other.
        d_perp: The overlap of the two species on the counter-diagonals.
        moves: The car moves in the steps that led to each sample, and not since the start.

    Examples:
        >>> bml.Counts._fields
        ('d_parallel', 'd_perp', 'moves')
    """

    d_parallel: Ints
    d_perp: Ints
    moves: Ints


QUANTITIES = len(Counts._fields)
IS_SUMMED = np.isin(Counts._fields, ["moves"])
"""For each, whether it adds up the steps since the sample before. The others describe a state."""


def zero_counts(*shape: int) -> Ints:
    """Indexed by quantity, and then by `shape`."""
    return np.zeros((QUANTITIES, *shape), np.int64)


def joined(parts: Sequence[Counts]) -> Counts:
    return Counts(*np.concatenate(parts, axis=2)) if parts[1:] else parts[0]


def thinned(counts: Counts, kept: Ints) -> Counts:
    """What would have been measured at only the samples `kept`, which ascend."""
    if len(kept) == counts.moves.shape[1]:
        return counts
    firsts = np.concatenate([[0], kept[:-1] + 1])
    return Counts._make(
        np.add.reduceat(each[:, : kept[-1] + 1], firsts, axis=1) if is_summed else each[:, kept]
        for each, is_summed in zip(counts, IS_SUMMED, strict=True)
    )
