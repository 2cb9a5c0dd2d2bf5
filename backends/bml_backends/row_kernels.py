"""What the row kernels share on the host: which models need them, and counts that follow there."""

import numpy as np

from bml._util.arrays import Ints
from bml.backend.counts import OpenCounts
from bml.model import Model
from bml.model.lattice import free_moves
from bml.model.model import has_free_flow


def needs_rows(model: Model) -> bool:
    """Whether a model needs the general row kernel: all but standard BML on a square do."""
    return not (model.is_square and has_free_flow(model))


def coprime_d_perp(cars: Ints) -> Ints:
    """Return d_perp for tori with coprime sides, where it depends only on the numbers of cars."""
    return np.asarray(2 * cars.min(axis=0)[:, np.newaxis])


def from_edges(found: Ints, cars: Ints, start: int, times: Ints) -> tuple[OpenCounts, Ints]:
    """Return the `OpenCounts` of lattices with open edges, and their cars at the last sample.

    `cars` are the H and V cars at time `start`. For each lattice and sample, `found` stacks the
    three `Counts`, the exits, the changes in H and V cars, and the free moves that those added.
    """
    d_parallel, d_perp, moves, exits, _, _, added = found
    after = cars[..., np.newaxis] + found[4:6].cumsum(axis=2)
    h_cars, v_cars = after - found[4:6]
    due = free_moves(h_cars, v_cars, np.concatenate([[start], times[:-1]]), times) + added
    return OpenCounts(d_parallel, d_perp, moves, after.sum(axis=0), exits, due), after[..., -1]
