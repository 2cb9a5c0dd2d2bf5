"""The one packed source of `ArrayBackend` in JAX, without the tuning of the backend `jax`."""

from collections.abc import Callable
from typing import Any

import jax

from bml.backend.arrays.backend import ArrayBackend


class JaxArrays(ArrayBackend):
    namespace = "jax.numpy"
    has_unsigned = True

    def __init__(self, device: jax.Device) -> None:
        self.device = device
        super().__init__()

    def compile(self, function: Callable[..., Any]) -> Any:
        return jax.jit(function)

    def count_bits(self, words: jax.Array) -> jax.Array:
        return jax.lax.population_count(words)
