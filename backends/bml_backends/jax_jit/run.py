"""The one program that XLA compiles for a batch: a loop that takes blocks of steps, and samples.

All of it is traced with 64-bit types switched on, and every array has an explicit type.
"""

from functools import partial
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bml.backend.arrays.measuring import measure
from bml.backend.arrays.planning import planned
from bml.backend.arrays.stepping import Barrier, evaluate
from bml_backends.jax_jit.blocks import Repertoire, StepBlock
from bml_backends.jax_jit.events import Draws, sampled
from bml_backends.jax_jit.library import TRACED, barrier_on_a_cpu
from bml_backends.programs.rewriting import with_shifts_first


class State(NamedTuple):
    planes: tuple[Array, ...]
    counts: Array
    """The moves and any further counts since the last sample, indexed by count and lattice."""


_Result = tuple[tuple[Array, ...], Array]
"""The planes, and the table of samples."""
_Moment = tuple[Array, State]
"""A time, and the state at that time."""


@partial(jax.jit, static_argnums=0, donate_argnums=1)
def run(
    repertoire: Repertoire,
    planes: tuple[Array, ...],
    draws: Draws,
    times: Array,
    stops: Array,
    is_sampled: Array,
) -> _Result:
    """Step from `times[0]` to each of the next `stops` times, and return the planes and a table.

    If `is_sampled`, the table has the counts by stop, quantity and lattice. Its other rows are 0.
    """
    stored = lax.optimization_barrier if repertoire.on_gpu else barrier_on_a_cpu(times[0])
    lattices, quantities = len(planes[0]), repertoire.quantities
    no_counts = jnp.zeros((len(repertoire.singles[0].code.steps[0].counts), lattices), jnp.int64)

    def reach_stop(row: Array, result: _Result) -> _Result:
        (planes, table), stop = result, times[row + 1]
        approach = partial(_approach, repertoire, stored, draws, is_sampled, stop)
        first = times[row], State(planes, no_counts)
        _, state = lax.while_loop(lambda now: now[0] < stop, approach, first)
        take_sample = partial(measure, TRACED, repertoire.gauge, *state, stop % 2 == 1, stored)
        sample = lax.cond(is_sampled, take_sample, lambda: jnp.zeros_like(table[0]))
        return state.planes, table.at[row].set(sample)

    table = jnp.zeros((len(times) - 1, quantities, lattices), jnp.int64)
    result: _Result = lax.fori_loop(0, stops, reach_stop, (planes, table))
    return result


def _approach(
    repertoire: Repertoire,
    stored: Barrier,
    draws: Draws,
    is_sampled: Array,
    stop: Array,
    now: _Moment,
) -> _Moment:
    """Take all the whole periods that fit before `stop`, or single steps to where one begins."""
    (time, state), order = now, repertoire.order
    for block in repertoire.wholes:
        is_usable = (time % len(order) == 0) & (block.is_counted | ~is_sampled)
        repeats = jnp.where(is_usable, (stop - time) // block.duration, 0)
        state = take_blocks(block, stored, draws, time, repeats, state)
        time += repeats * block.duration

    end = jnp.minimum(stop, time + len(order) - time % len(order)) if repertoire.wholes else stop
    singles = [partial(take_blocks, block, stored, draws) for block in repertoire.singles]
    # At each time of the period, how often its step is still taken in a row.
    runs = np.concatenate([np.arange(len(list(same)), 0, -1) for _, same in groupby(order)])

    def take_singles(now: _Moment) -> _Moment:
        time, state = now
        phase = time % len(order)
        repeats = jnp.minimum(jnp.array(runs)[phase], end - time)
        return time + repeats, lax.switch(jnp.array(order)[phase], singles, time, repeats, state)

    later: _Moment = lax.while_loop(lambda now: now[0] < end, take_singles, (time, state))
    return later


def take_blocks(
    block: StepBlock, stored: Barrier, draws: Draws, time: Array, repeats: Array, state: State
) -> State:
    """Run a block of steps `repeats` times, starting at `time`, and return the new state."""
    steps = tuple(with_shifts_first(block.code.steps[number]) for number in block.steps)
    plan = planned(steps, block.frame, block.is_counted, is_traced=True)

    def take(k: Array, state: State) -> State:
        def sample(index: int, slot: int, cells: Array) -> Array:
            now = time + k * block.duration + index
            parities = block.code.by_parity
            is_odd = parities is not None and block.steps[index] == parities[1]
            return sampled(block.code, block.frame, draws, slot, now, is_odd, cells)

        planes, counts = evaluate(TRACED, plan, state.planes, sample, stored)
        return State(planes, state.counts + counts)

    final: State = lax.fori_loop(0, repeats, take, state)
    return final
