"""The loop over double steps, as one jitted function for any rule.

Every array is explicitly 32 bits wide, so JAX's x64 setting changes nothing.
"""

from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax


class Planes(NamedTuple):
    h: Array
    v: Array


class DoubleStep(NamedTuple):
    """For one, or as arrays for several."""

    h_moves: Any
    v_moves: Any
    """Whether each half is made."""
    ends_odd: Any
    is_measured: Any
    time_low: Any
    time_high: Any
    """Of the H step."""


class Rule(Protocol):
    """A pytree. Its counts are indexed by lattice."""

    @property
    def quantities(self) -> int:
        """How many counts there are, of both kinds."""

    def double_step(self, planes: Planes, step: DoubleStep) -> tuple[Planes, Array]:
        """Also stack the counts that are summed over steps, such as the moves."""

    def measure(self, planes: Planes, v_is_next: Array) -> Array:
        """Stack the counts that describe a state, such as d_parallel and d_perp."""

    def keeping(self, slots: Any) -> "Rule":
        """For the lattices in `slots`."""


@partial(jax.jit, donate_argnums=0, static_argnums=3)
def run(
    planes: Planes, rule: Rule, steps: DoubleStep, measure_all: bool, count: Array | None = None
) -> tuple[Planes, Array]:
    """Take all of `steps`, or the first `count`.

    Without `count` nothing depends on a condition, so a GPU need not stall to report one.

    Returns the new planes and a table indexed [double step, quantity, lattice], of the counts that
    describe a state and then those that are summed. The former are in the rows that are to be
    measured if there is a `count`, and otherwise in all rows with `measure_all` or else the last.
    """
    nothing = jnp.zeros_like(jax.eval_shape(rule.measure, planes, steps.ends_odd[0]))

    def double_step(k: Array, state: tuple[Planes, Array]) -> tuple[Planes, Array]:
        step = DoubleStep(*(each[k] for each in steps))
        planes, summed = rule.double_step(state[0], step)
        measure = partial(rule.measure, planes, step.ends_odd)
        if count is not None:
            measured = lax.cond(step.is_measured, measure, lambda: nothing)
        else:
            measured = measure() if measure_all else nothing
        return planes, state[1].at[k].set(jnp.concatenate([measured, summed]))

    table = jnp.zeros((len(steps.h_moves), rule.quantities, len(planes.h)), jnp.uint32)
    length = len(table) if count is None else count
    planes, table = lax.fori_loop(0, length, double_step, (planes, table))
    if not measure_all:
        table = table.at[-1, : len(nothing)].set(rule.measure(planes, steps.ends_odd[-1]))
    return planes, table


def cars_in_each(plane: Array) -> Array:
    return lax.population_count(plane).sum((1, 2), dtype=jnp.uint32)


@jax.jit
def count_cars(planes: Planes) -> Array:
    return jnp.stack([cars_in_each(plane) for plane in planes])
