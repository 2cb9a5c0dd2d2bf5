"""The yardstick J: bare stepping in plain JAX, with one bit for each car and no tuning."""

from typing import Any

import jax
import jax.numpy as jnp

from bml.backend.auto.job import Job
from bml.model.noise import Words


def _double_step(_: int, planes: Any) -> Any:
    h, v = planes
    cars = h | v
    going = h & ~(cars >> 1 | jnp.roll(cars, -1, 1) << 31)
    h = h ^ going | going << 1 | jnp.roll(going, 1, 1) >> 31
    going = v & ~jnp.roll(h | v, -1, 0)
    return h, v ^ going | jnp.roll(going, 1, 0)


_run = jax.jit(lambda planes, steps: jax.lax.fori_loop(0, steps // 2, _double_step, planes))


def evolve(backend: object, planes: Words, job: Job, timed: Any) -> Any:
    """Step as the modules of `bml_backends.ordinary` do. The columns must fill their words."""
    with timed:
        return jax.block_until_ready(_run(tuple(planes), job.steps))
