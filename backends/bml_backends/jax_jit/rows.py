"""All but the paper's model, on planes [lattice, row, word] as in bml_backends/row_words.py."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bml.backend.contract import Start
from bml.backend.counts import QUANTITIES, OpenCounts
from bml.model.model import is_noisy
from bml.model.noise import ENTERING, SKIPPING, TURNING, noise_keys
from bml_backends.jax_jit.events import ALL, encoded, events
from bml_backends.jax_jit.kernel import DoubleStep, Planes, cars_in_each
from bml_backends.jax_jit.packing import WORD_BITS
from bml_backends.row_words import pack_rows, words_in

_ROWS, _WORDS = 1, 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rows:
    keys: Array
    chances: Array
    """By purpose, as `encoded` gives them."""
    columns: int = field(metadata={"static": True})
    is_noisy: bool = field(metadata={"static": True})
    is_open: bool = field(metadata={"static": True})

    @property
    def quantities(self) -> int:
        return len(OpenCounts._fields) if self.is_open else QUANTITIES

    def double_step(self, planes: Planes, step: DoubleStep) -> tuple[Planes, Array]:
        planes, h_counts = self._step(planes, step, is_odd=False)
        planes, v_counts = self._step(planes, step, is_odd=True)
        return planes, h_counts + v_counts

    def measure(self, planes: Planes, v_is_next: Array) -> Array:
        pairs = planes.h & self._ahead(planes.h, False) | planes.v & self._ahead(planes.v, True)
        h, v = map(self._cars_per_diagonal, planes)
        moving, waiting = jnp.where(v_is_next, v, h), jnp.where(v_is_next, h, v)
        overlap = jnp.minimum(h, v) + jnp.minimum(moving, jnp.roll(waiting, -1, axis=1))
        cars = [cars_in_each(planes.h | planes.v)] if self.is_open else []
        return jnp.stack([cars_in_each(pairs), overlap.sum(1, dtype=jnp.uint32), *cars])

    def keeping(self, slots: Array) -> "Rows":
        return replace(self, keys=self.keys.take(slots, axis=0))

    def _step(self, planes: Planes, step: DoubleStep, is_odd: bool) -> tuple[Planes, Array]:
        def having(purpose: int, cells: Array) -> Array:
            time = step.time_low + np.uint32(is_odd), step.time_high
            return events(self.keys, time, purpose, self.chances[purpose], cells)

        cars, is_made = planes.h | planes.v, step.v_moves if is_odd else step.h_moves
        free = jnp.where(is_made, cars & ~self._ahead(cars, is_odd), 0)
        leaving = free & planes[is_odd]
        if self.is_noisy:
            leaving ^= having(TURNING, free)
            leaving ^= having(SKIPPING, leaving)
        moved = list(planes)
        for species in range(2) if self.is_noisy else [is_odd]:
            moved[species] ^= (going := planes[species] & leaving) | self._behind(going, is_odd)
        counts = [cars_in_each(leaving)]
        if self.is_open:
            entering = self._entering(partial(having, ENTERING), cars, is_odd)
            moved[is_odd] |= jnp.where(is_made, entering, 0)
            counts.append(counts[0] - cars_in_each(self._behind(leaving, is_odd)))
            counts.append(jnp.where(is_made, cars_in_each(planes[is_odd]), 0))
        return Planes(*moved), jnp.stack(counts)

    def _entering(self, having: Callable[[Array], Array], cars: Array, is_odd: bool) -> Array:
        count, rows, words = cars.shape
        if is_odd:
            entering = having(~cars[:, :1] & self._used(words))
            return jnp.pad(entering, [(0, 0), (0, rows - 1), (0, 0)])
        with_events = _cells(having(jnp.full((count, 1, words_in(rows)), ALL)), rows)
        return jnp.pad(with_events.mT & ~cars[..., :1], [(0, 0), (0, 0), (0, words - 1)])

    def _tops(self, words: int) -> np.ndarray:
        """The last bit in use of each word."""
        tops = np.full((1, 1, words), WORD_BITS - 1, np.uint32)
        tops[..., -1] = (self.columns - 1) % WORD_BITS
        return tops

    def _used(self, words: int) -> np.ndarray:
        return np.asarray(ALL >> WORD_BITS - 1 - self._tops(words))

    def _roll(self, x: Array, by: int, axis: int) -> Array:
        """What passes an open edge is lost."""
        rolled, wrapped = jnp.roll(x, by, axis), 0 if by > 0 else x.shape[axis] - 1
        if not self.is_open:
            return rolled
        return jnp.where(lax.broadcasted_iota(jnp.int32, x.shape, axis) == wrapped, 0, rolled)

    def _ahead(self, x: Array, is_odd: bool) -> Array:
        """The spare bits are left dirty."""
        if is_odd:
            return self._roll(x, -1, _ROWS)
        return x >> 1 | self._roll(x, -1, _WORDS) << self._tops(x.shape[_WORDS])

    def _behind(self, x: Array, is_odd: bool) -> Array:
        if is_odd:
            return self._roll(x, 1, _ROWS)
        words = x.shape[_WORDS]
        shifted = x << 1 | self._roll(x >> self._tops(words), 1, _WORDS)
        return jnp.bitwise_and(shifted, self._used(words))

    def _cars_per_diagonal(self, plane: Array) -> Array:
        count, rows, _ = plane.shape
        if (side := math.gcd(rows, self.columns)) == 1 and not self.is_open:
            return cars_in_each(plane)[:, jnp.newaxis]
        cells = _cells(plane, self.columns)
        if self.is_open:
            return _diagonal_sums(cells if rows <= self.columns else cells.mT)
        square = cells.reshape(count, rows // side, side, -1, side).sum((1, 3), dtype=jnp.uint32)
        row, diagonal = (lax.broadcasted_iota(jnp.int32, (1, side, side), axis) for axis in (1, 2))
        skewed = jnp.take_along_axis(square, (diagonal + side - row) % side, axis=2)
        return skewed.sum(1, dtype=jnp.uint32)


def _cells(plane: Array, columns: int) -> Array:
    bits = plane[..., jnp.newaxis] >> np.arange(WORD_BITS, dtype=np.uint32).reshape(1, 1, 1, -1) & 1
    return bits.reshape(*plane.shape[:2], -1)[..., :columns]


def _diagonal_sums(cells: Array) -> Array:
    """Read as rows that are one cell shorter, each padded row begins one place further on."""
    count, rows, columns = cells.shape
    line = jnp.pad(cells, [(0, 0), (0, 0), (0, rows + 1)]).reshape(count, -1)
    return line[:, : rows * (rows + columns)].reshape(count, rows, -1).sum(1, dtype=jnp.uint32)


def load_rows(start: Start, padded_count: int, device: jax.Device) -> tuple[Planes, Rows]:
    """The lattices are drawn and packed on the host."""
    model, spare = start.model, padded_count - len(start.instances)
    words = np.pad(pack_rows(start.lattices()), [(0, spare), *[(0, 0)] * 3])
    keys = np.pad(noise_keys(start.seed, start.instances), [(0, spare), (0, 0)])
    chances = np.array([encoded(x) for x in (model.turn, model.skip, model.inflow or 0)], np.uint32)
    h, v, *arrays = jax.device_put((words[..., 0], words[..., 1], keys, chances), device)
    return Planes(h, v), Rows(arrays[0], arrays[1], model.shape[1], is_noisy(model), model.is_open)
