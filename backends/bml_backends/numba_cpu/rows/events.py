"""Draws the row engine's per-cell random events, bit for bit as bml/model/noise.py does.

One call of Philox gives four bits of each car's random number, which decides 15 cars in 16. So the
first call is made for whole vectors, and later calls only for a list of the undecided words.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

from bml.model.noise import PHILOX_KEY_STEPS, PHILOX_MULTIPLIERS, PHILOX_ROUNDS
from bml_backends.numba_cpu.rows.layout import CHAINS, FACTS, FIRST_WORD, NUMBER, Bands
from bml_backends.numba_cpu.rows.stored_rows import StoredRow
from bml_backends.numba_cpu.tracing import (
    BITS,
    LANES,
    Mutable,
    Value,
    loop,
    loop_while,
    switch,
    traced,
    when,
)

_DIGITS = 4
_UNEVEN_ROWS = sum(1 << rows for rows in range(4 * CHAINS) if rows % CHAINS)
"""A bit for each small number of rows that `CHAINS` does not divide."""
_SWAPPED = [quad + lane for quad in range(0, LANES, 4) for lane in (0, 2, 1, 3)]
"""The order in which `_multiply` returns the lanes. A second call undoes the swap."""


class Noise(NamedTuple):
    """The inputs and scratch lists for drawing one kind of random event at one time."""

    keys: Any
    time: Any
    purpose: Any
    below: Any
    """The chance multiplied by 2³². A car has the event if its random number is below this."""
    listed_cars: Any
    listed_places: Any
    """The position of each undecided word, as `2¹⁶ * word + LANES * row_in_chunk + lane`."""


class Chunk(NamedTuple):
    """A range of stored rows, with the index of the plane of cars and of the plane for events."""

    first: Any
    end: Any
    source: Any
    target: Any


class _Draw(NamedTuple):
    """A vector of words that need more random bits, with each word's position and Philox key."""

    cars: Value
    place: Value
    word: Value
    row: Value
    keys: list[Value]


@traced
def draw_events(bands: Bands, chunk: Chunk, noise: Noise) -> None:
    """Write the cars of `chunk.source` that have a random event to the plane `chunk.target`.

    Up to `CHAINS` - 1 rows after the chunk are written as well.
    """
    listed = Mutable(noise.below.like(0))
    _first_call(bands, chunk, noise, listed)
    call = Mutable(noise.below.like(1))
    for _ in loop_while(lambda: listed.get().any() & _digits_left(noise, call.get()).any()):
        _later_call(bands, chunk, noise, call.get(), listed)
        call.set(call.get() + 1)


def _first_call(bands: Bands, chunk: Chunk, noise: Noise, listed: Mutable) -> None:
    keys, start = [noise.keys[0], noise.keys[1]], noise.below.like(0)
    vector, first_word = keys[0].like, bands.lanes[FIRST_WORD]
    is_certain = vector(start - (noise.below >> BITS))
    has_digits = _digits_left(noise, start).any()
    for chains in _chains(bands, chunk):
        draws, targets = [], []
        for stored, word, inside in chains:
            row = StoredRow(bands, stored)
            place = vector((word << 16) + (stored - chunk.first) * LANES)
            number, cars = row.facts[NUMBER], row.word(word).moved(chunk.source)[0]
            cars &= vector(inside) & number.below(bands.inner_rows)
            draws.append(_Draw(cars, place + place.lane_numbers(), first_word + word, number, keys))
            targets.append(row.word(word).moved(chunk.target))
            targets[-1][0] = cars & is_certain
        for _ in when(reduce(or_, (draw.cars for draw in draws)).any() & has_digits):
            for k, found in enumerate(_decide(noise, start, draws, listed)):
                targets[k][0] = found | draws[k].cars & is_certain


def _chains(bands: Bands, chunk: Chunk) -> Iterator[list[tuple[Value, Value, Value]]]:
    """Emit loops over a chunk, and yield `CHAINS` of its words at a time.

    Each is given as its stored row, its index, and a mask of the cells that may have events.
    """
    start, rows = chunk.first.like(0), chunk.end - chunk.first

    def inside(word: Value) -> Value:
        """The cars that wait in the margin of an open lattice have no events."""
        columns = (bands.inner_columns + 1 - word * BITS).minimum(start.like(BITS))
        mask: Value = (start.like(1) << columns) - 1
        return mask

    # Chains down a few rows would idle, unless the rows are a multiple of them.
    leaves_chains_idle = (start.like(_UNEVEN_ROWS) >> rows.minimum(start.like(BITS))) & 1
    is_flat = leaves_chains_idle & rows.below(bands.words >> 1)
    for goes_along_rows in switch(is_flat.any(), (True, False)):
        if goes_along_rows:
            for stored in loop(chunk.first, chunk.end):
                for first in loop(start, bands.words, CHAINS):
                    # A chain past the end repeats the last word without cars, and is overwritten.
                    words = (first + k for k in reversed(range(CHAINS)))
                    yield [
                        (stored, k.minimum(bands.words - 1), inside(k) & k.below(bands.words))
                        for k in words
                    ]
        else:
            # With the words outside, the inner loop shares much of the first three rounds.
            for word in loop(start, bands.words):
                for first in loop(chunk.first, chunk.end, CHAINS):
                    yield [(first + k, word, inside(word)) for k in range(CHAINS)]


def _later_call(bands: Bands, chunk: Chunk, noise: Noise, call: Value, listed: Mutable) -> None:
    count, first_rows = listed.get(), bands.facts.moved(chunk.first * FACTS)[NUMBER]
    target = StoredRow(bands, chunk.first).word(0).moved(chunk.target)
    first_words = bands.lanes[FIRST_WORD]
    listed.set(count.like(0))
    for k in range(CHAINS):
        noise.listed_cars.at(count)[k] = noise.listed_places.at(count)[k] = first_rows.like(0)
    for start in loop(count.like(0), count, CHAINS * LANES):
        draws = []
        for k in range(CHAINS):
            cars, place = noise.listed_cars.at(start)[k], noise.listed_places.at(start)[k]
            lane = place & LANES - 1
            row = first_rows.permute(lane) + ((place & 0xFFFF) >> LANES.bit_length() - 1)
            keys = [noise.keys[half].permute(lane) for half in (0, 1)]
            word = first_words.permute(lane) + (place >> 16)
            draws.append(_Draw(cars, place, word, _wrapped(row, bands.rows), keys))
        for draw, found in zip(draws, _decide(noise, call, draws, listed), strict=True):
            for _ in when(found.any()):
                lane, row = draw.place & LANES - 1, draw.place & 2**16 - LANES
                index = (row * bands.words + (draw.place >> 16) * LANES) * bands.planes + lane
                for k in range(LANES):
                    target.at(index.lane(k)).xor_element(found.lane(k))


def _wrapped(row: Value, rows: Value) -> Value:
    """Return `row` modulo `rows` in each lane, by repeated subtraction."""
    number = Mutable(row.minimum(row - rows))
    for _ in loop_while(lambda: (~number.get().below(rows)).any()):
        number.set(number.get().minimum(number.get() - rows))
    return number.get()


def _digits_left(noise: Noise, call: Value) -> Value:
    """Return the threshold's bits that are left for Philox call number `call`, left-aligned."""
    below: Value = noise.below
    return below << BITS << call * _DIGITS


def entrances_with_events(noise: Noise, word: Value) -> Value:
    """Return a mask of the entrances with an event, among the 32 of word number `word`."""
    start = noise.below.like(0)
    call, undecided = Mutable(start), Mutable(word.like(-1))
    events = Mutable(word.like(start - (noise.below >> BITS)))
    for _ in loop_while(lambda: undecided.get().any() & _digits_left(noise, call.get()).any()):
        draw = _Draw(undecided.get(), word, word, word.like(0), [noise.keys[0], noise.keys[1]])
        found, rest = _compare(noise, call.get(), draw.cars, *_philox(noise, call.get(), [draw]))
        events.set(events.get() | found)
        undecided.set(rest)
        call.set(call.get() + 1)
    return events.get()


def _compare(noise: Noise, call: Value, cells: Value, digits: list[Value]) -> tuple[Value, Value]:
    """Compare four random bits per cell with the threshold; return events and undecided cells."""
    threshold, found, undecided = _digits_left(noise, call), cells.like(0), cells
    for k, digit in enumerate(digits):
        is_one = digit.like((threshold << k).below(0))
        differing = undecided & (digit ^ is_one)
        found, undecided = found | differing & is_one, undecided ^ differing
    return found, undecided


def _decide(noise: Noise, call: Value, draws: Sequence[_Draw], listed: Mutable) -> list[Value]:
    """Return the cars that Philox call number `call` gives an event, and list the undecided."""
    events = []
    for draw, digits in zip(draws, _philox(noise, call, draws), strict=True):
        found, undecided = _compare(noise, call, draw.cars, digits)
        count, (cars, places) = undecided.compress(undecided, draw.place)
        noise.listed_cars.at(listed.get())[0] = cars
        noise.listed_places.at(listed.get())[0] = places
        listed.set(listed.get() + count)
        events.append(found)
    return events


def _philox(noise: Noise, call: Value, draws: Sequence[_Draw]) -> list[list[Value]]:
    """Compute Philox4x32-10 for several draws, interleaved to hide the latency of multiplying."""
    time = [draws[0].row.like(half) for half in (noise.time, noise.time >> BITS)]
    states = [[d.word + ((call << 16) + (noise.purpose << 24)), d.row, *time] for d in draws]
    for k in range(PHILOX_ROUNDS):
        for draw, state in zip(draws, states, strict=True):
            # The lanes of x2 and x3 are swapped throughout.
            x0, x1, x2, x3 = state
            key_0, key_1 = draw.keys[0], draw.keys[1].shuffle(_SWAPPED)
            key_0, key_1 = (
                key + k * step % 2**BITS
                for key, step in zip((key_0, key_1), PHILOX_KEY_STEPS, strict=True)
            )
            (low_0, high_0), (low_2, high_2) = map(_multiply, (x0, x2), PHILOX_MULTIPLIERS)
            state[:] = high_2 ^ (x1 ^ key_0), low_2, high_0 ^ (x3 ^ key_1), low_0
    return [[x0, x1, x2.shuffle(_SWAPPED), x3.shuffle(_SWAPPED)] for x0, x1, x2, x3 in states]


def _multiply(x: Value, factor: int) -> list[Value]:
    """Return the low and the high 32 bits of `x * factor`, with lanes in the order `_SWAPPED`."""
    even = x.even_products(factor)
    odd = x.shuffle([lane | 1 for lane in range(LANES)]).even_products(factor)
    lows = [lane // 2 * 2 + lane % 2 * LANES for lane in _SWAPPED]
    return [even.shuffle([lane + half for lane in lows], odd) for half in (0, 1)]
