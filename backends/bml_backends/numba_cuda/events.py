"""Which cars have an event, with the bits of bml/model/noise.py."""

from typing import Any, NamedTuple

from numba import int64, uint32, uint64

from bml.model.noise import PHILOX_KEY_STEPS, PHILOX_MULTIPLIERS, PHILOX_ROUNDS
from bml_backends.numba_cuda.jit import Bits, device


class PatchNoise(NamedTuple):
    """What fixes the events of one patch."""

    key: tuple[Any, Any]
    below: tuple[Any, Any, Any]
    """For each purpose, a cell has the event if its number is under this."""
    first_row: int
    rows: int
    """Of the lattice."""
    word: int


@device
def philox_32(counter: tuple[Any, ...], key: tuple[Any, Any]) -> tuple[Any, ...]:
    (x0, x1, x2, x3), (key_0, key_1) = counter, key
    for _ in range(PHILOX_ROUNDS):
        a = uint64(PHILOX_MULTIPLIERS[0]) * uint64(x0)
        b = uint64(PHILOX_MULTIPLIERS[1]) * uint64(x2)
        x0, x1 = uint32(uint32(b >> uint64(32)) ^ x1 ^ key_0), uint32(b)
        x2, x3 = uint32(uint32(a >> uint64(32)) ^ x3 ^ key_1), uint32(a)
        key_0, key_1 = uint32(key_0 + PHILOX_KEY_STEPS[0]), uint32(key_1 + PHILOX_KEY_STEPS[1])
    return x0, x1, x2, x3


@device
def row_number(noise: PatchNoise, r: int) -> Any:
    """Which of the lattice's rows is row r of the patch."""
    return int64(uint32(noise.first_row + r) % uint32(noise.rows))


@device
def events(noise: PatchNoise, row: int, word: int, time: int, purpose: int, cars: Bits) -> Bits:
    """Those of one word's `cars` that have the event. Digits are drawn while one is undecided."""
    below = noise.below[purpose]
    found, digits_left = uint32(cars if below >> uint64(32) else uint32(0)), uint32(below)
    first = word + (purpose << 24)
    while cars and digits_left:
        counter = uint32(first), uint32(row), uint32(time), uint32(time >> 32)
        for digit in philox_32(counter, noise.key):
            is_one = uint32(0 - (digits_left >> 31))
            found = uint32(found | cars & is_one & ~digit)
            cars, digits_left = uint32(cars & ~(digit ^ is_one)), uint32(digits_left << 1)
        first += 2**16
    return found
