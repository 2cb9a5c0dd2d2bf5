"""The model as one jitted function on the bit planes that `packing` describes.

L and the steps to take are traced values, so one compiled program serves every run that fits its
shape. Every array is explicitly 32 bits wide, so JAX's x64 setting changes nothing.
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


@partial(jax.jit, donate_argnums=0, static_argnums=3)
def run(
    planes: Planes, size: Array, moving: Array, measure_all: bool, rows: Array | None = None
) -> tuple[Planes, Array]:
    """Take a double step for each row of `moving`, or for the first `rows`.

    A row says whether the H step is made, whether the V step is, and whether the time is then odd.
    Without `rows` the loop has a fixed length, so a GPU need not stall to report its condition.

    Returns the new planes and a table indexed [double step, quantity, lattice], of d_parallel,
    d_perp and the moves. Without `measure_all`, only its last row has the first two.
    """
    torus = _Torus(size, planes.h.shape)

    def distances(planes: Planes, v_is_next: Array) -> Array:
        return jnp.stack([_d_parallel(torus, planes), _d_perp(torus, planes, v_is_next)])

    def double_step(k: Array, state: tuple[Planes, Array]) -> tuple[Planes, Array]:
        (planes, table), row = state, moving[k]
        planes, moves = _double_step(torus, planes, row[0], row[1])
        measured = distances(planes, row[2]) if measure_all else jnp.zeros_like(moves).repeat(2, 0)
        return planes, table.at[k].set(jnp.concatenate([measured, moves]))

    table = jnp.zeros((len(moving), 3, len(planes.h)), jnp.uint32)
    length = len(moving) if rows is None else rows
    planes, table = lax.fori_loop(0, length, double_step, (planes, table))
    return planes, table if measure_all else table.at[-1, :2].set(distances(planes, moving[-1, 2]))


@jax.jit
def count_cars(planes: Planes) -> Array:
    return jnp.stack([_total(_cars(plane)) for plane in planes])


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
    """Return the moves too, of shape (1, lattices). A step is masked, as a branch would stall."""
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
