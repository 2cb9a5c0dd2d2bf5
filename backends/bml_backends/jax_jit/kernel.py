"""The JAX kernel, which evaluates the steps of a program on bit planes in one jitted function.

All of it is traced with 64-bit types switched on, and every array has an explicit type.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bml.model.program import AT, PLANE, SAMPLE, Step
from bml.model.rule import BINARY_OPERATORS
from bml_backends.jax_jit.events import Draws, edge, sampled
from bml_backends.jax_jit.halos import Flat, Frame, Margins
from bml_backends.programs.kernel_code import WORD_BITS, KernelCode
from bml_backends.programs.paper import EDGE
from bml_backends.programs.rewriting import with_shifts_first

_OPERATORS: dict[str, Callable[..., Array]] = {**BINARY_OPERATORS, "~": operator.invert}
_NO_MARGINS = 0, 0

Barrier = Callable[[Any], Any]
"""A function that makes XLA store some arrays, which it would otherwise compute again."""


class StepBlock(NamedTuple):
    """A run of steps between two refreshes of the halo. Their effect spans at most 32 columns."""

    code: KernelCode
    frame: Frame
    steps: tuple[int, ...]
    """The indices of the block's steps in `code.steps`."""
    duration: int
    is_counted: bool


class State(NamedTuple):
    planes: tuple[Array, ...]
    counts: Array
    """The moves and any further counts since the last sample, indexed by count and lattice."""


def take_blocks(
    block: StepBlock, stored: Barrier, draws: Draws, time: Array, repeats: Array, state: State
) -> State:
    """Run a block of steps `repeats` times, starting at `time`, and return the new state."""

    def take(k: Array, state: State) -> State:
        def sample(index: int, slot: int, cells: Array) -> Array:
            now = time + k * block.duration + index
            parities = block.code.by_parity
            is_odd = parities is not None and block.steps[index] == parities[1]
            return sampled(block.code, draws, slot, now, is_odd, cells)

        steps = [with_shifts_first(block.code.steps[number]) for number in block.steps]
        planes, counts = evaluate(
            steps, block.frame, state.planes, sample, stored, block.is_counted
        )
        return State(planes, state.counts + counts)

    final: State = lax.fori_loop(0, repeats, take, state)
    return final


def barrier_on_a_cpu(time: Array) -> Barrier:
    """Return a `Barrier` made of a loop that never runs, as XLA ignores its own on a CPU."""
    return partial(lax.while_loop, lambda _: time < 0, partial(jax.tree.map, operator.invert))


def evaluate(
    steps: Sequence[Step],
    frame: Frame,
    planes: tuple[Array, ...],
    sample: Callable[[int, int, Array], Array] | None = None,
    stored: Barrier = lambda arrays: arrays,
    is_counted: bool = True,
) -> tuple[tuple[Array, ...], Array]:
    """Apply `steps` to bit planes, and return the new planes and the counts, such as moves.

    `sample(step_index, slot, cells)` makes the random draws, and `stored` runs between the steps.
    """
    margins, needed = [], [_NO_MARGINS] * len(planes)
    for step in reversed(steps):
        margins.append(of_nodes := _margins(step, frame, needed))
        read = {
            numbers[0]: m
            for (kind, _, numbers), m in zip(step.nodes, of_nodes, strict=True)
            if kind == PLANE
        }
        needed = [read.get(k, _NO_MARGINS) for k in range(len(planes))]
    flats = [frame.wrapped(plane, m) for plane, m in zip(planes, needed, strict=True)]
    # The set bits of each word are added up step by step, so that few planes must be kept.
    tallies: dict[int, Array] = {}
    for index, step in enumerate(steps):
        words, tallies = stored(([x.words for x in flats], tallies))
        flats = list(map(Flat, words, (x.margins for x in flats)))
        values = _values(step, frame, margins.pop(), flats, sample and partial(sample, index))
        flats = [values[n] for n in step.planes]
        for k, count in enumerate(step.counts * is_counted):
            for n in count:
                tallies[k] = tallies.get(k, 0) + _set_bits(values[n].cut(_NO_MARGINS), frame)
    words, tallies = stored(([x.cut(_NO_MARGINS) for x in flats], tallies))
    changed = {k for step in steps for k in step.changed}
    after = (
        frame.unwrapped(Flat(words[k], _NO_MARGINS)) if k in changed else x
        for k, x in enumerate(planes)
    )
    counts = jnp.zeros((len(steps[0].counts), len(planes[0])), jnp.int64)
    for k, tally in tallies.items():
        by_row = tally.reshape(-1, frame.rows, frame.pitch)[..., 1:-1].sum(axis=2, dtype=jnp.uint32)
        counts = counts.at[k].set(by_row.sum(axis=1, dtype=jnp.int64))
    return tuple(after), counts


def _margins(step: Step, frame: Frame, of_planes: Sequence[Margins]) -> list[Margins]:
    """Return the halo that each node needs, given the halos `of_planes` needed after the step."""
    margins = [_NO_MARGINS] * len(step.nodes)

    def need(number: int, before: int, after: int) -> None:
        margins[number] = max(margins[number][0], before), max(margins[number][1], after)

    for number, wanted in zip(step.planes, of_planes, strict=True):
        need(number, *wanted)
    for number, (kind, inputs, numbers) in reversed(list(enumerate(step.nodes))):
        (before, after), (down, right) = margins[number], numbers if kind == AT else (0, 0)
        for each in inputs if kind != SAMPLE else ():
            offset = frame.offset(down, right)
            need(each, before - offset + (right < 0), after + offset + (right > 0))
    return margins


def _values(
    step: Step,
    frame: Frame,
    margins: list[Margins],
    planes: list[Flat],
    sample: Callable[[int, Array], Array] | None,
) -> list[Flat]:
    values: list[Flat] = []
    for (kind, inputs, numbers), wanted in zip(step.nodes, margins, strict=True):
        given = [values[k] for k in inputs]
        if kind == PLANE:
            values.append(planes[numbers[0]])
        elif kind == EDGE:
            values.append(frame.wrapped(edge(frame, numbers[0]), wanted))
        elif kind == SAMPLE:  # Events belong to the cells of the lattice, so the halo copies them.
            assert sample
            values.append(frame.wrapped(sample(numbers[0], frame.unwrapped(given[0])), wanted))
        elif kind == AT:
            shifted = _shifted(given[0], wanted, frame.offset(*numbers), numbers[1])
            values.append(Flat(shifted, wanted))
        else:
            values.append(Flat(_OPERATORS[kind](*(each.cut(wanted) for each in given)), wanted))
    return values


def _shifted(flat: Flat, margins: Margins, offset: int, right: int) -> Array:
    here = flat.cut(margins, offset)
    if right > 0:
        return here >> right | flat.cut(margins, offset + 1) << WORD_BITS - right
    return here << -right | flat.cut(margins, offset - 1) >> WORD_BITS + right if right else here


def _set_bits(flat: Array, frame: Frame) -> Array:
    """Count the set cells in each word of a flat array that has no halo rows."""
    if frame.columns % WORD_BITS:
        flat &= jnp.tile(np.pad(frame.in_use, 1), frame.rows)[jnp.newaxis]
    return lax.population_count(flat)
