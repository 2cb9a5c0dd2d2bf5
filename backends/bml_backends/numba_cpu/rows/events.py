"""Which cars have an event, with the bits of bml/model/noise.py.

One call of Philox gives four digits of the numbers of a word's cars, and decides 15 cars in 16. So
the first call is made for whole vectors, and the later ones for a list of the words left over.
"""

from collections.abc import Sequence
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

from bml.model.noise import PHILOX_KEY_STEPS, PHILOX_MULTIPLIERS, PHILOX_ROUNDS
from bml_backends.numba_cpu.rows.layout import CHAINS, FACTS, NUMBER, Bands, Chunk
from bml_backends.numba_cpu.tracing import (
    BITS,
    LANES,
    Mutable,
    Value,
    loop,
    loop_while,
    traced,
    when,
)

_DIGITS = 4
_SWAPPED = [quad + lane for quad in range(0, LANES, 4) for lane in (0, 2, 1, 3)]
"""The order of the lanes after `_multiply`. A second multiplication restores it."""


class Noise(NamedTuple):
    """One kind of event at one time. Kernels fill it with pointers and integers."""

    keys: Any
    time: Any
    purpose: Any
    below: Any
    """A car has the event if its number is below this, which is at most 2³²."""
    listed_cars: Any
    listed_places: Any
    """Room for the list. A place is 2¹⁶ word + LANES row + lane, with the row of the chunk."""


class _Draw(NamedTuple):
    """A vector of words that need digits, which need not be neighbours."""

    cars: Value
    place: Value
    word: Value
    row: Value
    keys: list[Value]


@traced
def flip_movers(bands: Bands, chunk: Chunk, noise: Noise, cars: Value) -> None:
    """Flip the bit in `chunk.movers` of each of `cars` that has the event."""
    listed = Mutable(noise.below.like(0))
    _first_call(bands, chunk, noise, cars, listed)
    call = Mutable(noise.below.like(1))
    for _ in loop_while(lambda: listed.get().any() & _digits_left(noise, call.get()).any()):
        _later_call(bands, chunk, noise, call.get(), listed)
        call.set(call.get() + 1)


def _first_call(bands: Bands, chunk: Chunk, noise: Noise, cars: Value, listed: Mutable) -> None:
    keys, start = [noise.keys[0], noise.keys[1]], noise.below.like(0)
    vector = keys[0].like
    is_certain = vector(start - (noise.below >> BITS))
    # With the words outside, much of the first three rounds is the same throughout the inner loop.
    for word in loop(start, bands.words):
        # The cars that wait in the margin of an open lattice have no events.
        columns = (bands.inner_columns + 1 - word * BITS).minimum(start.like(BITS))
        inside = vector((start.like(1) << columns) - 1)
        for first in loop(chunk.first, chunk.end, CHAINS):
            index, draws = chunk.vector(first, word), []
            for k in range(CHAINS):
                place = vector((word << 16) + (first - chunk.first + k) * LANES)
                row = bands.facts.moved((first + k) * FACTS)[NUMBER]
                some = cars.moved(index)[k] & inside & row.below(bands.inner_rows)
                draws.append(_Draw(some, place + place.lane_numbers(), vector(word), row, keys))
            for _ in when(reduce(or_, (draw.cars for draw in draws)).any()):
                for k, found in enumerate(_decide(noise, start, draws, listed)):
                    chunk.movers.moved(index)[k] ^= found | draws[k].cars & is_certain


def _later_call(bands: Bands, chunk: Chunk, noise: Noise, call: Value, listed: Mutable) -> None:
    count, first_rows = listed.get(), bands.facts.moved(chunk.first * FACTS)[NUMBER]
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
            draws.append(_Draw(cars, place, place >> 16, row.minimum(row - bands.rows), keys))
        for draw, found in zip(draws, _decide(noise, call, draws, listed), strict=True):
            for _ in when(found.any()):
                index = draw.word * (chunk.pitch * LANES) + (draw.place & 0xFFFF)
                for k in range(LANES):
                    chunk.movers.at(index.lane(k)).xor_element(found.lane(k))


def _digits_left(noise: Noise, call: Value) -> Value:
    """Of the threshold, from the top bit down. No number that has kept up is below zeros."""
    below: Value = noise.below
    return below << BITS << call * _DIGITS


def entrances_with_events(noise: Noise, word: Value) -> Value:
    """For the 32 entrances of each lane's `word`."""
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
    """Return the cells that these digits show to have the event, and those they leave open."""
    threshold, found, undecided = _digits_left(noise, call), cells.like(0), cells
    for k, digit in enumerate(digits):
        is_one = digit.like((threshold << k).below(0))
        differing = undecided & (digit ^ is_one)
        found, undecided = found | differing & is_one, undecided ^ differing
    return found, undecided


def _decide(noise: Noise, call: Value, draws: Sequence[_Draw], listed: Mutable) -> list[Value]:
    """Return the cars that this call shows to have the event, and list those it leaves open."""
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
    """The draws take each round in turn, so that one runs while another waits for a product."""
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
    """The low and high halves of the products, in the order that takes one shuffle for each."""
    even = x.even_products(factor)
    odd = x.shuffle([lane | 1 for lane in range(LANES)]).even_products(factor)
    lows = [lane // 2 * 2 + lane % 2 * LANES for lane in _SWAPPED]
    return [even.shuffle([lane + half for lane in lows], odd) for half in (0, 1)]
