"""Measures d_parallel, d_perp and the moves in JAX."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bml.model import Model
from bml.model.program import Node, Step, TracedPlane, Tracer, trace_counts
from bml.model.rule import CAR_PLANES, Plane
from bml_backends.jax_jit.halos import Frame
from bml_backends.jax_jit.kernel import State, evaluate
from bml_backends.programs.kernel_code import WORD_BITS
from bml_backends.programs.paper import EDGE, FIRST_COLUMN, FIRST_ROW

_WORDS_IN_A_SUM = 255
"""The most words that can be summed bit by bit before a one-byte counter could overflow."""


def measure(frame: Frame, geometry: Model, state: State, time: Array) -> Array:
    """Take a sample, and return its counts by quantity and lattice."""
    cars, counts = state.planes[:2], state.counts
    if frame.is_sheared:
        # A row has at most 2**15 cars, so both species fit in one sum.
        both = lax.population_count(cars[0]) | lax.population_count(cars[1]) << 16
        by_row = both.sum(axis=2, dtype=jnp.uint32)
        h, v = by_row & 0xFFFF, by_row >> 16
    else:
        h, v = (_cars_per_diagonal(plane, geometry) for plane in cars)
    _, (d_parallel, *all_cars) = evaluate([_pairs(geometry.is_open)], frame, cars)
    moving, waiting = jnp.where(time % 2 == 1, v, h), jnp.where(time % 2 == 1, h, v)
    overlap = jnp.minimum(h, v) + jnp.minimum(moving, jnp.roll(waiting, -1, axis=1))
    found = [d_parallel, overlap.sum(axis=1, dtype=jnp.int64), counts[0], *all_cars, *counts[1:]]
    return jnp.stack(found)


@cache
def _pairs(is_open: bool) -> Step:
    """Return a step that moves nothing, but counts d_parallel and, with open edges, the cars."""

    def count(tracer: Tracer, t: int) -> list[list[Plane]]:
        h, v = tracer.grid.h, tracer.grid.v
        pairs = [h & h.at(0, -1), v & v.at(-1, 0)]
        if not is_open:
            return [pairs]
        edges = (TracedPlane(tracer, Node(EDGE, (), (k,))) for k in (FIRST_COLUMN, FIRST_ROW))
        return [[x & ~first for x, first in zip(pairs, edges, strict=True)], [h | v]]

    return trace_counts(CAR_PLANES, 1, count).code.steps[0]


def _cars_per_diagonal(plane: Array, geometry: Model) -> Array:
    """Count the set bits of a plane on each counter-diagonal, by lattice and diagonal."""
    lattices, diagonals = len(plane), geometry.diagonals + geometry.is_open
    if diagonals == 1:
        return lax.population_count(plane).sum((1, 2), dtype=jnp.uint32)[:, jnp.newaxis]
    # Empty rows keep an open lattice's diagonals from wrapping round.
    lines = jnp.pad(plane.mT, [(0, 0), (0, 0), (0, geometry.shape[1] * geometry.is_open)])
    lines, by_bit = _sheared(lines, WORD_BITS)[:, jnp.newaxis], jnp.uint32(0)
    shifts = np.arange(WORD_BITS, dtype=np.uint32).reshape(1, -1, 1, 1)
    for first in range(0, lines.shape[2], _WORDS_IN_A_SUM):
        some = lines[:, :, first : first + _WORDS_IN_A_SUM]
        sums = (some >> shifts[:, :8] & 0x01010101).sum(axis=2, dtype=jnp.uint32)
        by_bit += (sums[:, jnp.newaxis] >> shifts[:, ::8] & 0xFF).reshape(lattices, WORD_BITS, -1)
    cars = _sheared(by_bit, 1).sum(axis=1, dtype=jnp.uint32)
    return cars.reshape(lattices, -1, diagonals).sum(axis=1, dtype=jnp.uint32)


def _sheared(lines: Array, by: int) -> Array:
    """Roll each `lines[:, k]` along its last axis by `k * by` elements."""
    _, count, length = lines.shape

    def rolled(line: Array, start: Array) -> Array:
        return lax.dynamic_slice_in_dim(line, start, length, axis=1)

    starts = (-by * np.arange(count) % length).astype(np.int32)
    return jax.vmap(rolled, (1, 0), 1)(jnp.tile(lines, (1, 1, 2)), jnp.asarray(starts))
