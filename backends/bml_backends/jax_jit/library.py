"""JAX as the `Library` of the array kernel, within one jitted program and outside it."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bml._util.arrays import Ints
from bml.backend.arrays.library import Library, T
from bml.backend.arrays.stepping import Barrier


class JaxLibrary(Library):
    def looked_up(self, table: Array, indices: Array) -> Any:
        return table.at[indices].get(mode="clip")

    def repeat(self, times: int, function: Callable[[Any, T], T], state: T) -> T:
        last: T = lax.fori_loop(0, times, function, state)
        return last

    def upload(self, array: np.ndarray) -> Any:
        return jax.device_put(array, self.device)

    def take(self, array: Array, indices: Ints) -> Any:
        return self.upload(self.fetch(array, indices))

    def fetch(self, array: Array, indices: Ints) -> np.ndarray:
        return np.asarray(array)[indices]  # The device would need one more program for that.


def library_on(device: jax.Device | None) -> Library:
    return JaxLibrary(jnp, device, is_signed=False, is_traced=True, count_bits=lax.population_count)


TRACED = library_on(None)
"""The library within a jitted function, whose arrays are wherever its arguments are."""


def barrier_on_a_cpu(time: Array) -> Barrier:
    """Return a `Barrier` made of a loop that never runs, as XLA ignores its own on a CPU."""
    return partial(lax.while_loop, lambda _: time < 0, partial(jax.tree.map, operator.invert))
