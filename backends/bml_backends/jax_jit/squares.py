"""The paper's model on the bit planes that `packing` describes.

L is a traced value, so one compiled program serves every size that fits its shape.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bml.backend.counts import QUANTITIES
from bml_backends.jax_jit.kernel import DoubleStep, Planes
from bml_backends.jax_jit.packing import WORD_BITS

_WORDS, _DIAGONALS = 1, 2
_TOP_BIT = WORD_BITS - 1


class Squares(NamedTuple):
    size: Array

    @property
    def quantities(self) -> int:
        return QUANTITIES

    def double_step(self, planes: Planes, step: DoubleStep) -> tuple[Planes, Array]:
        return _double_step(_Torus(self.size, planes.h.shape), planes, step.h_moves, step.v_moves)

    def measure(self, planes: Planes, v_is_next: Array) -> Array:
        torus = _Torus(self.size, planes.h.shape)
        return jnp.stack([_d_parallel(torus, planes), _d_perp(torus, planes, v_is_next)])

    def keeping(self, slots: Array) -> "Squares":
        return self


class _Torus:
    """Gives each cell its neighbour's value, on a torus of side `size` within padded planes.

    `next_diagonal` is the cell to the right, and `next_row` of that is the cell below.
    """

    def __init__(self, size: Array, shape: tuple[int, ...]) -> None:
        self._last = size - 1
        self._last_word, self._last_bit = self._last // WORD_BITS, self._last % WORD_BITS
        self._word = lax.broadcasted_iota(jnp.uint32, (1, shape[_WORDS], 1), _WORDS)
        self._diagonal = lax.broadcasted_iota(jnp.uint32, (1, 1, shape[_DIAGONALS]), _DIAGONALS)

    def next_diagonal(self, x: Array) -> Array:
        return jnp.where(self._diagonal == self._last, x[..., :1], _shift(x, -1, _DIAGONALS))

    def previous_diagonal(self, x: Array) -> Array:
        wrapped = lax.dynamic_index_in_dim(x, self._last, _DIAGONALS)
        shifted = jnp.where(self._diagonal == 0, wrapped, _shift(x, 1, _DIAGONALS))
        return jnp.where(self._diagonal <= self._last, shifted, 0)

    def next_row(self, x: Array) -> Array:
        wrapped = self._in_last_row(x[:, :1] & 1)
        return x >> 1 | _shift(x, -1, _WORDS) << _TOP_BIT | wrapped

    def previous_row(self, x: Array) -> Array:
        wrapped = lax.dynamic_index_in_dim(x, self._last_word, _WORDS) >> self._last_bit
        x &= ~self._in_last_row(jnp.uint32(1))
        return x << 1 | jnp.where(self._word == 0, wrapped, _shift(x, 1, _WORDS) >> _TOP_BIT)

    def _in_last_row(self, bit: Array) -> Array:
        return jnp.where(self._word == self._last_word, bit << self._last_bit, 0)


def _double_step(
    torus: _Torus, planes: Planes, h_moves: Array, v_moves: Array
) -> tuple[Planes, Array]:
    """A step is masked, as a branch would stall."""
    h, v = planes
    h_moving = jnp.where(h_moves, h & ~torus.next_diagonal(h | v), 0)
    h = h ^ h_moving | torus.previous_diagonal(h_moving)
    v_moving = jnp.where(v_moves, v & ~torus.next_row(torus.next_diagonal(h | v)), 0)
    v = v ^ v_moving | torus.previous_row(torus.previous_diagonal(v_moving))
    return Planes(h, v), _total(_cars(h_moving) + _cars(v_moving))[jnp.newaxis]


def _d_parallel(torus: _Torus, planes: Planes) -> Array:
    h, v = planes
    return _total(_cars(h & torus.next_diagonal(h) | v & torus.next_row(torus.next_diagonal(v))))


def _d_perp(torus: _Torus, planes: Planes, v_is_next: Array) -> Array:
    h, v = _cars(planes.h), _cars(planes.v)
    moving, waiting = jnp.where(v_is_next, v, h), jnp.where(v_is_next, h, v)
    return _total(jnp.minimum(h, v) + jnp.minimum(moving, torus.next_diagonal(waiting)))


def _cars(plane: Array) -> Array:
    """The cars on each diagonal, of shape (lattices, 1, diagonals)."""
    return lax.population_count(plane).sum(_WORDS, dtype=jnp.uint32, keepdims=True)


def _total(per_diagonal: Array) -> Array:
    return per_diagonal.sum((_WORDS, _DIAGONALS), dtype=jnp.uint32)


def _shift(x: Array, by: int, axis: int) -> Array:
    """Move `x` towards higher indices along `axis`, filling with zeros."""
    padding = [(by, -by, 0) if each == axis else (0, 0, 0) for each in range(x.ndim)]
    return lax.pad(x, jnp.uint32(0), padding)
