"""Rectangles and noise, on planes indexed [lattice, row, word] as in bml_backends/row_words.py."""

import math
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bml.backend.contract import Start
from bml.model import noise
from bml_backends.jax_jit.kernel import DoubleStep, Planes, cars_in_each
from bml_backends.jax_jit.packing import WORD_BITS
from bml_backends.row_words import pack_rows

_ROWS, _WORDS = 1, 2
_ALL = np.uint32(2**32 - 1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    keys: Array
    below: Array | None
    """By purpose, the low 32 bits of the threshold, and all ones if the event is certain."""
    columns: int = field(metadata={"static": True})

    def double_step(self, planes: Planes, step: DoubleStep) -> tuple[Planes, Array]:
        planes, h_moves = self._step(planes, step, is_odd=False)
        planes, v_moves = self._step(planes, step, is_odd=True)
        return planes, h_moves + v_moves

    def distances(self, planes: Planes, v_is_next: Array) -> Array:
        pairs = planes.h & self._ahead(planes.h, False) | planes.v & self._ahead(planes.v, True)
        h, v = map(self._cars_per_diagonal, planes)
        moving, waiting = jnp.where(v_is_next, v, h), jnp.where(v_is_next, h, v)
        overlap = jnp.minimum(h, v) + jnp.minimum(moving, jnp.roll(waiting, -1, axis=1))
        return jnp.stack([cars_in_each(pairs), overlap.sum(1, dtype=jnp.uint32)])

    def keeping(self, slots: Array) -> "Rows":
        return replace(self, keys=self.keys.take(slots, axis=0))

    def _step(self, planes: Planes, step: DoubleStep, is_odd: bool) -> tuple[Planes, Array]:
        cars = planes.h | planes.v
        free = jnp.where(
            step.v_moves if is_odd else step.h_moves, cars & ~self._ahead(cars, is_odd), 0
        )
        leaving = free & planes[is_odd]
        if self.below is not None:
            time = step.time_low + np.uint32(is_odd), step.time_high
            leaving ^= _events(self.keys, time, noise.TURNING, self.below[noise.TURNING], free)
            leaving ^= _events(self.keys, time, noise.SKIPPING, self.below[noise.SKIPPING], leaving)
        moved = list(planes)
        for species in [is_odd] if self.below is None else range(2):
            moved[species] ^= (going := planes[species] & leaving) | self._behind(going, is_odd)
        return Planes(*moved), cars_in_each(leaving)

    def _tops(self, words: int) -> np.ndarray:
        """The last bit in use of each word."""
        tops = np.full((1, 1, words), WORD_BITS - 1, np.uint32)
        tops[..., -1] = (self.columns - 1) % WORD_BITS
        return tops

    def _ahead(self, x: Array, is_odd: bool) -> Array:
        """The spare bits are left dirty."""
        if is_odd:
            return jnp.roll(x, -1, _ROWS)
        return x >> 1 | jnp.roll(x, -1, _WORDS) << self._tops(x.shape[_WORDS])

    def _behind(self, x: Array, is_odd: bool) -> Array:
        if is_odd:
            return jnp.roll(x, 1, _ROWS)
        tops = self._tops(x.shape[_WORDS])
        return jnp.bitwise_and(
            x << 1 | jnp.roll(x >> tops, 1, _WORDS), _ALL >> WORD_BITS - 1 - tops
        )

    def _cars_per_diagonal(self, plane: Array) -> Array:
        count, rows, _ = plane.shape
        if (side := math.gcd(rows, self.columns)) == 1:
            return cars_in_each(plane)[:, jnp.newaxis]
        bits = (
            plane[..., jnp.newaxis] >> np.arange(WORD_BITS, dtype=np.uint32).reshape(1, 1, 1, -1)
            & 1
        )
        cells = bits.reshape(count, rows, -1)[..., : self.columns]
        square = cells.reshape(count, rows // side, side, -1, side).sum((1, 3), dtype=jnp.uint32)
        row, diagonal = (lax.broadcasted_iota(jnp.int32, (1, side, side), axis) for axis in (1, 2))
        skewed = jnp.take_along_axis(square, (diagonal + side - row) % side, axis=2)
        return skewed.sum(1, dtype=jnp.uint32)


def load_rows(start: Start, padded_count: int, device: jax.Device) -> tuple[Planes, Rows]:
    """The lattices are drawn and packed on the host."""
    model, spare = start.model, padded_count - len(start.instances)
    words = np.pad(pack_rows(start.lattices()), [(0, spare), *[(0, 0)] * 3])
    keys = np.pad(noise.noise_keys(start.seed, start.instances), [(0, spare), (0, 0)])
    thresholds = map(noise.threshold, (model.turn, model.skip))
    below = np.array([(t % 2**32, _ALL * (t == noise.CERTAIN)) for t in thresholds], np.uint32)
    on_device = jax.device_put((words[..., 0], words[..., 1], keys, below), device)
    rule = Rows(on_device[2], None if model.is_deterministic else on_device[3], model.shape[1])
    return Planes(*on_device[:2]), rule


def _events(
    keys: Array, time: tuple[Array, Array], purpose: int, below: Array, cars: Array
) -> Array:
    """Those of `cars` that have the event. Digits are drawn only while one of them is undecided."""
    row, word = (lax.broadcasted_iota(jnp.uint32, cars.shape, axis) for axis in (_ROWS, _WORDS))
    key = [keys[:, k, jnp.newaxis, jnp.newaxis] for k in range(2)]

    def four_digits(state: tuple[Array, ...]) -> tuple[Array, ...]:
        undecided, digits_left, found, offset = state
        for digit in _philox([word + offset, row, *(jnp.full_like(row, t) for t in time)], key):
            is_one = (digits_left >> 31) * _ALL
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
