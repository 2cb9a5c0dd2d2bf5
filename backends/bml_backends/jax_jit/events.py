"""The events of noise and of entrances, with the bits of bml/model/noise.py."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bml.model import noise

ALL = np.uint32(2**32 - 1)


def encoded(chance: float) -> tuple[int, int]:
    """The low 32 bits of its threshold, and all ones if the event is certain."""
    threshold = noise.threshold(chance)
    return threshold % 2**32, int(ALL) * (threshold == noise.CERTAIN)


def events(
    keys: Array, time: tuple[Array, Array], purpose: int, below: Array, cars: Array
) -> Array:
    """Those of `cars` that have the event. Digits are drawn only while one of them is undecided."""
    row, word = (lax.broadcasted_iota(jnp.uint32, cars.shape, axis) for axis in (1, 2))
    key = [keys[:, k, jnp.newaxis, jnp.newaxis] for k in range(2)]

    def four_digits(state: tuple[Array, ...]) -> tuple[Array, ...]:
        undecided, digits_left, found, offset = state
        for digit in _philox([word + offset, row, *(jnp.full_like(row, t) for t in time)], key):
            is_one = (digits_left >> 31) * ALL
            found |= undecided & is_one & ~digit
            undecided &= ~(digit ^ is_one)
            digits_left <<= 1
        return undecided, digits_left, found, offset + 2**16

    first = cars, below[0], cars & below[1], jnp.uint32(purpose << 24)
    last: tuple[Array, ...] = lax.while_loop(lambda s: s[0].any() & (s[1] != 0), four_digits, first)
    return last[2]


def _philox(counter: list[Array], key: list[Array]) -> list[Array]:
    a, b = map(np.uint32, noise.PHILOX_MULTIPLIERS)

    def one_round(_: Array, state: list[Array]) -> list[Array]:
        x0, x1, x2, x3, *key = state
        mixed = [
            _high_product(b, x2) ^ x1 ^ key[0],
            b * x2,
            _high_product(a, x0) ^ x3 ^ key[1],
            a * x0,
        ]
        return mixed + [
            k + np.uint32(step) for k, step in zip(key, noise.PHILOX_KEY_STEPS, strict=True)
        ]

    return list(lax.fori_loop(0, noise.PHILOX_ROUNDS, one_round, counter + key)[:4])


def _high_product(a: np.uint32, b: Array) -> Array:
    """From 16-bit halves, as 64-bit integers may be off."""
    a_low, a_high, b_low, b_high = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    middle = b_low * a_high + (b_low * a_low >> 16)
    return b_high * a_high + (middle >> 16) + (b_high * a_low + (middle & 0xFFFF) >> 16)
