"""Draws random starts on a JAX device."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bml._util.arrays import Ints
from bml.backend.arrays.halos import Frame
from bml.backend.contract import Start
from bml.model.model import count_planes
from bml.model.packing import WORD_BITS
from bml.model.random_start import Recipe, philox_arguments

_CELLS_PER_COUNTER = 8
_PARTS = 32
"""The number of chunks in which random cells are generated, to keep XLA's temporaries small."""
_MULTIPLIERS = 0xD2E7470EE14C6C93, 0xCA5A826395121157
_KEY_STEPS = np.array([0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B], np.uint64)
_LOW_HALF = 0xFFFFFFFF


def drawn_planes(
    start: Start, recipe: Recipe, length: int, device: jax.Device
) -> tuple[tuple[Array, ...], Ints]:
    """Draw the planes of `start` on the device, padded to `length` lattices, and count the cars."""
    model, count = start.model, len(start.instances)
    words, counters = philox_arguments(model, recipe, start.seed, start.instances)
    arguments = jax.device_put((words, np.pad(counters, [(0, length - count), (0, 0)])), device)
    (h, v), cars = _draw(*arguments, Frame.of(model))
    layers = [np.zeros(h.shape, h.dtype) for _ in range(count_planes(model) - 2)]
    return (h, v, *jax.device_put(layers, device)), np.asarray(cars)[:, :count]


@partial(jax.jit, static_argnums=2)
def _draw(words: Array, first_counters: Array, frame: Frame) -> tuple[list[Array], Array]:
    """Generate and count the cars of random lattices, exactly as bml/model/random_start.py does."""
    key, h_below, car_below = words[:2], words[2], words[3]
    count, cells = len(first_counters), frame.rows * frame.columns

    def draw_part(groups: Array) -> Array:
        low = first_counters[:, :1] + groups
        high = first_counters[:, 1:] + (low < groups).astype(jnp.uint64)
        draws = jnp.stack([half for x in _philox(low, high, key) for half in _halves(x)], axis=-1)
        return (draws < car_below).astype(jnp.uint8) * 2 - (draws < h_below).astype(jnp.uint8)

    groups = jnp.arange(-(-cells // (_CELLS_PER_COUNTER * _PARTS)) * _PARTS, dtype=jnp.uint64)
    parts: Array = lax.map(draw_part, groups.reshape(_PARTS, 1, -1))
    drawn = parts.swapaxes(0, 1).reshape(count, -1)[:, :cells].reshape(count, *frame[:2])
    drawn = jnp.pad(drawn, [(0, 0), (0, 0), (0, -frame.columns % WORD_BITS)])
    h, v = (
        lax.bitcast_convert_type(
            jnp.packbits(drawn == car, axis=2, bitorder="little").reshape(count, frame.rows, -1, 4),
            jnp.uint32,
        )
        for car in (1, 2)
    )
    cars = [lax.population_count(x).sum((1, 2), dtype=jnp.int64) for x in (h, v)]
    return [frame.from_rows(h), frame.from_rows(v)], jnp.stack(cars)


def _philox(low: Array, high: Array, key: Array) -> list[Array]:
    """Compute Philox 4x64 with ten rounds, of Salmon, Moraes, Dror and Shaw (2011)."""
    a, b = map(jnp.uint64, _MULTIPLIERS)

    def one_round(x: list[Array], key: Array) -> tuple[list[Array], None]:
        first = _high_product(b, x[2]) ^ x[1] ^ key[0]
        third = _high_product(a, x[0]) ^ x[3] ^ key[1]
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
