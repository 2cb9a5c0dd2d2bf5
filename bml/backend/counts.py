"""The integers that a backend counts. Code above the contract treats them all alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Flags, Ints
from bml.model import Model
from bml.model.lattice import free_moves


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


class OpenCounts(NamedTuple):
    """What a backend measures with open edges: the `Counts`, and three more arrays like them.

    Attributes:
        cars: The cars on the lattice.
        exits: The cars that left in the steps that led to each sample.
        free_moves: Over those steps, the sum of the cars whose turn it was, before each step.

    Examples:
        >>> bml.OpenCounts._fields[3:]
        ('cars', 'exits', 'free_moves')
    """

    d_parallel: Ints
    d_perp: Ints
    moves: Ints
    cars: Ints
    exits: Ints
    free_moves: Ints


AnyCounts = Counts | OpenCounts

_SUMMED = "moves", "exits", "free_moves"
"""These add up the steps since the sample before. The others describe a state."""
QUANTITIES = len(Counts._fields)
IS_SUMMED = np.isin(Counts._fields, _SUMMED)


def counts_type(model: Model) -> type[AnyCounts]:
    return OpenCounts if model.is_open else Counts


def is_summed(model: Model) -> Flags:
    return np.isin(OpenCounts._fields, _SUMMED) if model.is_open else IS_SUMMED


def as_counts(arrays: Ints | Sequence[Ints]) -> AnyCounts:
    return (Counts if len(arrays) == QUANTITIES else OpenCounts)._make(arrays)


def zero_counts(*shape: int, model: Model | None = None) -> Ints:
    """Indexed by quantity, and then by `shape`. Without a model they are those of a torus."""
    return np.zeros((len(counts_type(model)._fields) if model else QUANTITIES, *shape), np.int64)


def joined(parts: Sequence[AnyCounts]) -> AnyCounts:
    return as_counts(np.concatenate(parts, axis=2)) if parts[1:] else parts[0]


def thinned(counts: AnyCounts, kept: Ints) -> AnyCounts:
    """What would have been measured at only the samples `kept`, which ascend."""
    if len(kept) == counts.moves.shape[1]:
        return counts
    firsts = np.concatenate([[0], kept[:-1] + 1])
    return as_counts(
        [
            np.add.reduceat(each[:, : kept[-1] + 1], firsts, 1)
            if name in _SUMMED
            else each[:, kept]
            for name, each in zip(counts._fields, counts, strict=True)
        ]
    )


def moves_due(counts: AnyCounts, cars: Ints, start: int | Ints, end: int | Ints) -> Ints:
    """The moves that free flow would have made. A torus keeps the H and V `cars` of its start."""
    if isinstance(counts, OpenCounts):
        return counts.free_moves
    return free_moves(cars[0], cars[1], start, end)
