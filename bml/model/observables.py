"""The one place where exact integers become floats, which makes D the same on every backend."""

import math

import numpy as np

from bml._util.arrays import Floats, Ints
from bml.model import Model


def normalise_parallel(d_parallel: Ints | Floats, model: Model, density: float | Floats) -> Floats:
    """D∥ = 2 d∥ / (Np²), and 0 where p = 0."""
    # N·p² would round differently, and change the last bit of stored results.
    return _ratio(2 * d_parallel, (math.sqrt(model.cells) * density) ** 2, otherwise=0.0)


def normalise_perp(d_perp: Ints | Floats, model: Model, density: float | Floats) -> Floats:
    """D⊥ = d⊥ / (Np), and 0 where p = 0."""
    return _ratio(d_perp, model.cells * density, otherwise=0.0)


def velocity(moves: Ints, free_moves: Ints) -> Floats:
    """Moves made over the moves of free flow; 1 where no car had a turn, as none was held up."""
    return _ratio(moves, free_moves, otherwise=1.0)


def outflow(exits: Ints | Floats, model: Model, steps: float | Ints) -> Floats:
    """Exits for each lane and double step; NaN over no steps."""
    return _ratio(exits, sum(model.shape) * (steps / 2), otherwise=math.nan)


def light_traffic_outflow(inflow: float | Floats) -> Floats:
    """An estimate for open edges. The density is then twice this."""
    return np.asarray(inflow / (1 + 2 * inflow))


def _ratio(
    numerator: Ints | Floats, denominator: float | Ints | Floats, otherwise: float
) -> Floats:
    ratio = np.full(np.shape(numerator), otherwise)
    np.divide(numerator, denominator, out=ratio, where=np.not_equal(denominator, 0))
    return ratio
