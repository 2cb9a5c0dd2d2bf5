"""Which cars move under noise, with the bits of bml/model/noise.py."""

from typing import Any, NamedTuple

from bml.model.noise import PHILOX_MULTIPLIERS, PHILOX_ROUNDS, SKIPPING, TURNING
from bml_backends.numba_cpu.tracing import BITS, Mutable, Value, loop_while

_LOW_HALF = 2**BITS - 1


class Noise(NamedTuple):
    """Kernels fill it with a pointer and integers."""

    round_keys: Any
    time: Any
    turn_below: Any
    skip_below: Any


def movers(noise: Noise, row: Value, word: Value, own: Value, other: Value, ahead: Value) -> Value:
    """The cars of a word that move. `own` are those of the species whose turn it is."""
    turned = _events(noise, row, word + (TURNING << 24), noise.turn_below, (own | other) & ~ahead)
    trying = own & ~ahead ^ turned
    return trying ^ _events(noise, row, word + (SKIPPING << 24), noise.skip_below, trying)


def _events(noise: Noise, row: Value, first_counter: Value, below: Value, cars: Value) -> Value:
    """Those of `cars` whose numbers are under `below`, which is at most 2³²."""
    found = Mutable(cars & cars.like(0) - cars.like(below >> BITS))
    undecided, counter, digits_left = Mutable(cars), Mutable(first_counter), Mutable(below << BITS)
    # Once the threshold has only zeros left, no number that has kept up with it is below it.
    for _ in loop_while(lambda: undecided.get().any() & digits_left.get().any()):
        for digit in _philox(noise, counter.get(), row):
            is_one = cars.like(below.like(0) - (digits_left.get() >> 63))
            found.set(found.get() | undecided.get() & is_one & ~digit)
            undecided.set(undecided.get() & ~(digit ^ is_one))
            digits_left.set(digits_left.get() << 1)
        counter.set(counter.get() + 2**16)
    return found.get()


def _philox(noise: Noise, first: Value, row: Value) -> list[Value]:
    """The lanes are 64 bits wide, as the products need. Their upper halves are left dirty."""
    x1 = row.widened()
    x0, x2, x3 = map(x1.like, (first, noise.time, noise.time >> BITS))
    for k in range(PHILOX_ROUNDS):
        a, b = ((x & _LOW_HALF) * m for x, m in zip((x0, x2), PHILOX_MULTIPLIERS, strict=True))
        key_0, key_1 = noise.round_keys[2 * k], noise.round_keys[2 * k + 1]
        x0, x1, x2, x3 = b >> BITS ^ x1 ^ key_0, b, a >> BITS ^ x3 ^ key_1, a
    return [x.narrowed() for x in (x0, x1, x2, x3)]
