"""The per-cell generator of random events, as docs/model.md defines it. Its bits must not change.

Each cell has a 32-bit random number at each time, for each purpose (turning, skipping and so on).
One Philox call gives four binary digits of that number for 32 cells of a row, so a kernel can stop
as soon as it knows enough. This file works out all 32 digits.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Cells, Ints
from bml.model.program import ENTERING

Words = NDArray[np.uint32]

CERTAIN = 2**32

PHILOX_ROUNDS = 10
PHILOX_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
PHILOX_KEY_STEPS = 0x9E3779B9, 0xBB67AE85
_LOW_HALF = np.uint64(2**32 - 1)


def threshold(chance: float) -> int:
    """Return a chance as an integer. A cell has an event if its 32-bit random number is lower."""
    return round(chance * CERTAIN)


def noise_keys(seed: int, instances: Ints) -> Words:
    """Return the two words of the Philox key for each instance."""
    texts = (f"noise {seed} {instance}".encode() for instance in instances.tolist())
    digests = b"".join(hashlib.sha256(text).digest()[:8] for text in texts)
    return np.frombuffer(digests, "<u4").astype(np.uint32).reshape(-1, 2)


def philox(counter: Sequence[Words], key: Sequence[Words]) -> list[Words]:
    """Compute Philox4x32-10, the generator of Salmon, Moraes, Dror and Shaw (2011)."""
    words: list[NDArray[Any]] = [word.astype(np.uint64) for word in (*counter, *key)]
    x0, x1, x2, x3, k0, k1 = words
    for _ in range(PHILOX_ROUNDS):
        a, b = PHILOX_MULTIPLIERS[0] * x0, PHILOX_MULTIPLIERS[1] * x2
        x0, x1, x2, x3 = b >> 32 ^ x1 ^ k0, b & _LOW_HALF, a >> 32 ^ x3 ^ k1, a & _LOW_HALF
        k0, k1 = k0 + PHILOX_KEY_STEPS[0] & _LOW_HALF, k1 + PHILOX_KEY_STEPS[1] & _LOW_HALF
    return [word.astype(np.uint32) for word in (x0, x1, x2, x3)]


def numbers(shape: tuple[int, ...], keys: Words, t: int, purpose: int) -> Words:
    """Return the 32-bit random number of every cell at time t, indexed [lattice, row, column]."""
    rows, columns = shape
    lattice, i, word, call = np.indices((len(keys), rows, -(-columns // 32), 8), np.uint32, True)
    time = np.array([t % 2**32, t // 2**32], np.uint32)
    counter = word + np.uint32(2**16) * call + np.uint32(2**24 * purpose), i, *time
    digits = np.stack(philox(counter, list(keys.T[:, lattice])), axis=-1).astype("<u4")
    # Indexed [word of the batch, digit, bit], with the most significant digit first.
    bits = np.unpackbits(digits.view(np.uint8), bitorder="little").reshape(-1, 32, 32)
    u = np.packbits(bits.swapaxes(-1, -2).ravel()).view(">u4")
    return u.reshape(len(keys), rows, -1)[..., :columns].astype(np.uint32)


def events(shape: tuple[int, ...], keys: Words, t: int, purpose: int, chance: float) -> Cells:
    """Return a stack of lattices, one for each key, with 1 in the cells that have an event at t."""
    if not chance:
        return np.zeros((len(keys), *shape), np.uint8)
    return (numbers(shape, keys, t, purpose) < np.int64(threshold(chance))).astype(np.uint8)


def entrance_events(shape: tuple[int, ...], keys: Words, t: int, inflow: float) -> Cells:
    """Return 1 where a car tries to enter at time t, indexed [lattice, entrance].

    The entrances are the rows at even t, and the columns at odd t.
    """
    return events((1, shape[t % 2]), keys, t, ENTERING, inflow)[:, 0]
