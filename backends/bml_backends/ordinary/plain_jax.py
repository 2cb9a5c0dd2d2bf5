"""A byte for each cell, in JAX."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bml._util.arrays import Cells
from bml.backend.auto.job import Job


def _double_step(_: int, cells: jax.Array) -> jax.Array:
    for car, axis in (1, 1), (2, 0):
        leaves = (cells == car) & (jnp.roll(cells, -1, axis) == 0)
        arrives = (cells == 0) & (jnp.roll(cells, 1, axis) == car)
        cells = jnp.where(leaves, 0, jnp.where(arrives, car, cells))
    return cells


# A GPU asks the host whether to go on after each turn of a loop, unless its length is static.
@partial(jax.jit, static_argnums=1)
def advance(cells: jax.Array, double_steps: int) -> jax.Array:
    return jax.lax.fori_loop(0, double_steps, _double_step, cells)


def evolve(backend: Any, start: Cells, job: Job, timed: Any) -> Cells:
    cells = jax.device_put(start, backend.jax_device).block_until_ready()
    with timed:
        cells = advance(cells, job.steps // 2).block_until_ready()
    return np.asarray(cells)
