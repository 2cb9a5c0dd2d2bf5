"""The events of a noisy run, as docs/model.md defines them. These bits must never change.

Each cell has a 32-bit number at each time, for each purpose. One Philox call gives four of its
binary digits for 32 cells of a row, so a kernel can stop as soon as it knows enough. This file
works out all 32.
"""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bml._util.arrays import Cells, Ints
from bml._util.errors import warn

Words = NDArray[np.uint32]

TURNING, SKIPPING, ENTERING = range(3)
CERTAIN = 2**32

PHILOX_ROUNDS = 10
PHILOX_MULTIPLIERS = 0xD2511F53, 0xCD9E8D57
PHILOX_KEY_STEPS = 0x9E3779B9, 0xBB67AE85


def threshold(chance: float) -> int:
    """A cell has the event if its number is below this."""
    return round(chance * CERTAIN)


def warn_if_rounded(name: str, chance: float) -> None:
    used = threshold(chance) / CERTAIN
    if abs(used - chance) > 0.01 * chance:
        warn(
            f"{name} = {chance:g} is computed as {used:.4g}{', which is no noise' * (not used)}, "
            f"because a chance is rounded to a multiple of 2**-32 = {1 / CERTAIN:.4g}"
        )


def noise_keys(seed: int, instances: Ints) -> Words:
    """Two words for each instance."""
    texts = (f"noise {seed} {instance}".encode() for instance in instances.tolist())
    digests = b"".join(hashlib.sha256(text).digest()[:8] for text in texts)
    return np.frombuffer(digests, "<u4").astype(np.uint32).reshape(-1, 2)


def philox(counter: Sequence[Words], key: Sequence[Words]) -> list[Words]:
    """Philox4x32-10, of Salmon, Moraes, Dror and Shaw (2011)."""
    words: list[NDArray[Any]] = [word.astype(np.uint64) for word in (*counter, *key)]
    x0, x1, x2, x3, k0, k1 = words
    for _ in range(PHILOX_ROUNDS):
        a, b = PHILOX_MULTIPLIERS[0] * x0, PHILOX_MULTIPLIERS[1] * x2
        x0, x1, x2, x3 = b >> 32 ^ x1 ^ k0, b % 2**32, a >> 32 ^ x3 ^ k1, a % 2**32
        k0, k1 = (k0 + PHILOX_KEY_STEPS[0]) % 2**32, (k1 + PHILOX_KEY_STEPS[1]) % 2**32
    return [word.astype(np.uint32) for word in (x0, x1, x2, x3)]


def numbers(shape: tuple[int, ...], keys: Words, t: int, purpose: int) -> Words:
    """The number u of every cell at time t, indexed [lattice, row, column]."""
    rows, columns = shape
    lattice, i, word, call = np.indices((len(keys), rows, -(-columns // 32), 8), np.uint32)
    time = np.array([t % 2**32, t // 2**32], np.uint32)
    counter = word + np.uint32(2**16) * call + np.uint32(2**24 * purpose), i, *time
    digits = np.stack(philox(counter, list(keys.T[:, lattice])), axis=-1).astype("<u4")
    # Indexed [lattice, row, word, digit, bit], with the most significant digit first.
    bits = np.unpackbits(digits.view(np.uint8), bitorder="little").reshape(*i.shape[:3], 32, 32)
    u = np.ascontiguousarray(np.packbits(bits.swapaxes(-1, -2), axis=-1)).view(">u4")
    return u.reshape(len(keys), rows, -1)[..., :columns].astype(np.uint32)


def events(shape: tuple[int, ...], keys: Words, t: int, purpose: int, chance: float) -> Cells:
    """1 in the cells that have the event at time t, and 0 in the others."""
    if not chance:
        return np.zeros((len(keys), *shape), np.uint8)
    return (numbers(shape, keys, t, purpose) < np.int64(threshold(chance))).astype(np.uint8)


def entrance_events(shape: tuple[int, ...], keys: Words, t: int, inflow: float) -> Cells:
    """By lattice and entrance: of the rows in the step from an even time, else of the columns."""
    return events((1, shape[t % 2]), keys, t, ENTERING, inflow)[:, 0]
