"""Which cars have an event, with the bits of bml/model/noise.py."""

from typing import Any

from numba import uint32, uint64

from bml.model.noise import PHILOX_KEY_STEPS, PHILOX_MULTIPLIERS, PHILOX_ROUNDS
from bml_backends.numba_cuda.jit import device
from bml_backends.numba_cuda.tile import Bits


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
def events(
    key: tuple[Any, Any], cell: tuple[int, int], time: int, purpose: int, below: Any, cars: Bits
) -> Bits:
    """Those of `cars` whose numbers are under `below`. `cell` is their row and their word.

    Digits are drawn only while one of them is undecided.
    """
    found, digits_left = uint32(cars if below >> uint64(32) else uint32(0)), uint32(below)
    first = uint32(cell[1] + (purpose << 24))
    while cars and digits_left:
        for digit in philox_32((first, uint32(cell[0]), uint32(time), uint32(time >> 32)), key):
            is_one = uint32(0 - (digits_left >> 31))
            found = uint32(found | cars & is_one & ~digit)
            cars, digits_left = uint32(cars & ~(digit ^ is_one)), uint32(digits_left << 1)
        first = uint32(first + 2**16)
    return found
