"""Draws random events within a jitted step, in loops that end once every car is decided."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bml.backend.arrays.halos import Frame
from bml.backend.arrays.library import ALL_BITS
from bml.backend.arrays.philox import (
    NEXT_DIGITS,
    PhiloxCounter,
    at_entrances,
    compare_digits,
    counter_of,
    sparse_gap,
)
from bml.model.noise import CERTAIN, PHILOX_KEY_STEPS, PHILOX_MULTIPLIERS, PHILOX_ROUNDS
from bml.model.packing import WORD_BITS, words_in
from bml.model.sparse_noise import DRAW_STEP, MOST_BLOCK_STEPS, ROW_OFFSET
from bml_backends.jax_jit.library import TRACED
from bml_backends.programs.kernel_code import BLOCK_BITS, THRESHOLD, KernelCode

_GAP_DIGITS = (WORD_BITS * MOST_BLOCK_STEPS).bit_length()


class Draws(NamedTuple):
    """The inputs of the random draws: each lattice's Philox key, and two `ChanceTables` arrays."""

    keys: Array
    slots: Array
    survival: Array


def sampled(
    code: KernelCode, frame: Frame, draws: Draws, slot: int, time: Array, is_odd: bool, cells: Array
) -> Array:
    """Return the set bits of `cells` for which random draw number `slot` gives an event."""
    entries, purpose = draws.slots[time % len(draws.slots), slot], code.code.streams[slot]
    rows = TRACED.arange(frame.rows)
    if code.draws_sparsely(slot):
        block = time >> entries[BLOCK_BITS]
        counter = counter_of(TRACED, draws.keys, purpose, rows + ROW_OFFSET, frame.words, block)
        return _sparse(counter, draws.survival, entries, time, cells)
    if not code.code.is_entrance(slot):
        counter = counter_of(TRACED, draws.keys, purpose, rows, frame.words, time)
        return _per_cell(counter, entries[THRESHOLD], cells)
    words = frame.words if is_odd else words_in(frame.rows)
    counter = counter_of(TRACED, draws.keys, purpose, rows[:1], words, time)
    events = _per_cell(counter, entries[THRESHOLD], ~jnp.zeros((len(cells), 1, words), cells.dtype))
    found: Array = cells & at_entrances(TRACED, frame, events, is_odd)
    return found


def _per_cell(counter: PhiloxCounter, below: Array, cells: Array) -> Array:
    """Return the set bits of `cells` whose random 32-bit number is less than `below`."""

    def four_digits(state: tuple[Array, ...]) -> tuple[Array, ...]:
        undecided, digits_left, found, first = state
        random = _philox(counter._replace(first=first))
        more, undecided = compare_digits(TRACED, random, digits_left, undecided)
        return undecided, digits_left << 4 & ALL_BITS, found | more, first + NEXT_DIGITS

    first = cells, below & ALL_BITS, jnp.where(below == CERTAIN, cells, 0), counter.first
    last: tuple[Array, ...] = lax.while_loop(lambda s: s[0].any() & (s[1] != 0), four_digits, first)
    return last[2]


def _sparse(
    counter: PhiloxCounter, survival: Array, entries: Array, time: Array, cells: Array
) -> Array:
    """Return the set bits of `cells` that have an event at `time` under sparse noise."""
    places = WORD_BITS << entries[BLOCK_BITS]
    now = WORD_BITS * time & places - 1

    def next_event(state: tuple[Array, ...]) -> tuple[Array, ...]:
        passed, found, first = state
        random, left = _philox(counter._replace(first=first)), now + WORD_BITS - passed
        place = passed + sparse_gap(TRACED, random, survival, entries[THRESHOLD], left, _GAP_DIGITS)
        is_now = (now <= place) & (place < now + WORD_BITS)
        found |= is_now.astype(jnp.uint32) << (place % WORD_BITS).astype(jnp.uint32)
        return place + 1, found, first + DRAW_STEP

    first = jnp.where(cells == 0, places, 0), jnp.zeros_like(cells), counter.first
    last: tuple[Array, ...] = lax.while_loop(
        lambda s: (s[0] < now + WORD_BITS).any(), next_event, first
    )
    return cells & last[1]


def _philox(counter: PhiloxCounter) -> list[Array]:
    """Compute `philox` in a loop on 32-bit words, which XLA runs much faster than on int64."""

    def one_round(_: Array, state: list[Array]) -> list[Array]:
        x0, x1, x2, x3, key_0, key_1 = state
        a = x0.astype(jnp.uint64) * PHILOX_MULTIPLIERS[0]
        b = x2.astype(jnp.uint64) * PHILOX_MULTIPLIERS[1]
        b_high, b_low, a_high, a_low = map(TRACED.as_words, (b >> WORD_BITS, b, a >> WORD_BITS, a))
        keys = key_0 + np.uint32(PHILOX_KEY_STEPS[0]), key_1 + np.uint32(PHILOX_KEY_STEPS[1])
        return [b_high ^ x1 ^ key_0, b_low, a_high ^ x3 ^ key_1, a_low, *keys]

    first, row, time_low, *key = map(TRACED.as_words, counter)
    time_high = TRACED.as_words(counter.time >> WORD_BITS)
    state = [*jnp.broadcast_arrays(first, row, time_low, time_high, key[0])[:4], *key]
    return list(lax.fori_loop(0, PHILOX_ROUNDS, one_round, state)[:4])
