"""The model as one jitted function on the bit planes that `packing` describes.

L, the parity and the step counts are traced values, so one compiled program serves every run that
fits its shape. Every array is explicitly 32 bits wide, so JAX's x64 setting changes nothing.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bml_backends.jax_jit.packing import WORD_BITS

_WORDS, _DIAGONALS = 1, 2
_TOP_BIT = WORD_BITS - 1


class Planes(NamedTuple):
    h: Array
    v: Array


def samples_per_call(lattices: int) -> int:
    """The rows in the table that `record` returns; it is copied to the host whole."""
    return max(16, min(2**10, 2**16 // lattices))


@partial(jax.jit, donate_argnums=0)
def record(
    planes: Planes, size: Array, parity: Array, every: Array, samples: Array
) -> tuple[Planes, Array]:
    """Advance `every` steps and measure, `samples` times over. The four scalars are uint32.

    Returns the new planes and a table indexed [sample, quantity, lattice]. The quantities are
    d_parallel, d_perp, and the low and high halves of the moves.
    """
    torus = _Torus(size, planes.h.shape)

    def sample(k: Array, state: tuple[Planes, Array]) -> tuple[Planes, Array]:
        planes, table = state
        planes, moves = _advance(torus, planes, (parity + k * every) % 2, every)
        v_is_next = (parity + (k + 1) * every) % 2 == 1
        row = [_d_parallel(torus, planes), _d_perp(torus, planes, v_is_next), *moves]
        return planes, table.at[k].set(jnp.stack(row))

    lattices = len(planes.h)
    table = jnp.zeros((samples_per_call(lattices), 4, lattices), jnp.uint32)
    planes, table = lax.fori_loop(jnp.uint32(0), samples, sample, (planes, table))
    return planes, table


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


class _Moves(NamedTuple):
    """A 64-bit count for each lattice, in two halves."""

    low: Array
    high: Array

    def plus(self, more: Array) -> "_Moves":
        low = self.low + more
        return _Moves(low, self.high + (low < more).astype(jnp.uint32))


def _advance(torus: _Torus, planes: Planes, parity: Array, steps: Array) -> tuple[Planes, _Moves]:
    """Go from time `parity` to `parity + steps`, in pairs of an H step and a V step."""
    end = parity + steps

    # A step outside that interval is masked, not skipped: a branch would stall a GPU.
    def double_step(k: Array, state: tuple[Planes, _Moves]) -> tuple[Planes, _Moves]:
        (h, v), moves = state
        h_moving = jnp.where(2 * k >= parity, h & ~torus.next_diagonal(h | v), 0)
        h = h ^ h_moving | torus.previous_diagonal(h_moving)
        v_moving = jnp.where(2 * k + 1 < end, v & ~torus.next_row(torus.next_diagonal(h | v)), 0)
        v = v ^ v_moving | torus.previous_row(torus.previous_diagonal(v_moving))
        return Planes(h, v), moves.plus(_total(_cars(h_moving) + _cars(v_moving)))

    zero = jnp.zeros(len(planes.h), jnp.uint32)
    state = planes, _Moves(zero, zero)
    planes, moves = lax.fori_loop(jnp.uint32(0), (end + 1) // 2, double_step, state)
    return planes, moves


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
