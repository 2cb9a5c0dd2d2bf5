"""Packs lattices into planes on the device, and draws random ones there.

Both work on a thirty-second of the cells at a time, which keeps XLA's temporaries small.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bml.backend.contract import Start, recipe_for_a_device
from bml.model.lattice import H_CAR, V_CAR
from bml.model.random_start import philox_arguments
from bml_backends.jax_jit.kernel import Planes
from bml_backends.jax_jit.packing import WORD_BITS, padded_count, padded_size

_CELLS_PER_COUNTER = 8
_MULTIPLIERS = 0xD2E7470EE14C6C93, 0xCA5A826395121157
_KEY_STEPS = np.array([0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B], np.uint64)
_LOW_HALF = 0xFFFFFFFF


def planes_of(start: Start, device: jax.Device, draw_there: bool) -> Planes:
    size, count = start.model.size, len(start.instances)
    side, spare = padded_size(size), padded_count(count, start.model) - count
    if draw_there and (recipe := recipe_for_a_device(start)):
        words, counters = philox_arguments(start.model, recipe, start.seed, start.instances)
        with jax.enable_x64(True):  # For this block of this thread only.
            arguments = jax.device_put((words, np.pad(counters, [(0, spare), (0, 0)])), device)
            cells = _draw(*arguments, side)
    else:
        padding = (0, spare), (0, side * side - start.model.cells)
        cells = jax.device_put(np.pad(start.lattices().reshape(count, -1), padding), device)
    planes: Planes = _pack(cells, np.int32(size), side)
    return planes


@partial(jax.jit, static_argnums=2)
def _pack(cells: Array, size: Array, side: int) -> Planes:
    """Each row of `cells` begins with a lattice in row order."""
    shape = side // WORD_BITS, side
    word, diagonal = (lax.broadcasted_iota(jnp.int32, shape, axis) for axis in (0, 1))

    def add_bit(planes: Planes, bit: Array) -> tuple[Planes, None]:
        row = WORD_BITS * word + bit
        where = row * size + diagonal - row + jnp.where(diagonal < row, size, 0)
        found = jnp.take(cells, where, axis=1, mode="clip")
        mask = ((row < size) & (diagonal < size)).astype(jnp.uint32) << bit.astype(jnp.uint32)
        h, v = (jnp.where(found == car, mask[jnp.newaxis], 0) for car in (H_CAR, V_CAR))
        return Planes(planes.h | h, planes.v | v), None

    empty = jnp.zeros((len(cells), *shape), jnp.uint32)
    return lax.scan(add_bit, Planes(empty, empty), jnp.arange(WORD_BITS, dtype=jnp.int32))[0]


@partial(jax.jit, static_argnums=2)
def _draw(words: Array, first_counters: Array, side: int) -> Array:
    """Return side² cells for each lattice, with the bits of bml/model/random_start.py."""
    key, h_below, car_below = words[:2], words[2], words[3]

    def draw_part(groups: Array) -> Array:
        low = first_counters[:, :1] + groups
        high = first_counters[:, 1:] + (low < groups).astype(jnp.uint64)
        draws = jnp.stack([half for x in _philox(low, high, key) for half in _halves(x)], axis=-1)
        return V_CAR * (draws < car_below).astype(jnp.uint8) - (draws < h_below).astype(jnp.uint8)

    groups = jnp.arange(side * side // _CELLS_PER_COUNTER, dtype=jnp.uint64)
    parts: Array = lax.map(draw_part, groups.reshape(WORD_BITS, 1, -1))
    return parts.swapaxes(0, 1).reshape(len(first_counters), -1)


def _philox(low: Array, high: Array, key: Array) -> list[Array]:
    """Philox 4x64 with ten rounds, of Salmon, Moraes, Dror and Shaw (2011)."""
    a, b = map(jnp.uint64, _MULTIPLIERS)

    def one_round(x: list[Array], key: Array) -> tuple[list[Array], None]:
        first, third = (
            _high_product(b, x[2]) ^ x[1] ^ key[0],
            _high_product(a, x[0]) ^ x[3] ^ key[1],
        )
        return [first, b * x[2], third, a * x[0]], None

    keys = key[jnp.newaxis] + np.outer(np.arange(10, dtype=np.uint64), _KEY_STEPS)
    zero = jnp.zeros_like(low)
    return lax.scan(one_round, [low, high, zero, zero], keys)[0]


def _high_product(a: Array, b: Array) -> Array:
    (a_low, a_high), (b_low, b_high) = _halves(a), _halves(b)
    middle = a_high * b_low + (a_low * b_low >> 32)
    return a_high * b_high + (middle >> 32) + (a_low * b_high + (middle & _LOW_HALF) >> 32)


def _halves(x: Array) -> tuple[Array, Array]:
    return x & _LOW_HALF, x >> 32
