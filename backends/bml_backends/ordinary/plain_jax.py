"""A byte for each cell, in one loop of JAX around the steps that every array library takes."""

from functools import partial
from typing import Any

import jax
import numpy as np

from bml._util.arrays import Cells
from bml.backend.arrays.plain import double_step
from bml.backend.auto.job import Job
from bml_backends.jax_jit.library import TRACED


# A GPU asks the host whether to go on after each turn of a loop, unless its length is static.
@partial(jax.jit, static_argnums=1)
def advance(cells: jax.Array, double_steps: int) -> jax.Array:
    return jax.lax.fori_loop(0, double_steps, lambda _, x: double_step(TRACED, x), cells)


def evolve(backend: Any, start: Cells, job: Job, timed: Any) -> Cells:
    cells = jax.device_put(start, backend.jax_device).block_until_ready()
    with timed:
        cells = advance(cells, job.steps // 2).block_until_ready()
    return np.asarray(cells)
