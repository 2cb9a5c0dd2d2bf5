"""Random starting lattices. The bits drawn here must never change: stored sweeps depend on them.

Each cell takes one 32-bit draw from the raw Philox 4x64 stream, in row order, low half first. The
key is a hash of the parameters, and instance k starts k lattices into the stream.
"""

import hashlib
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bml import checks
from bml.arrays import Cells
from bml.lattice import EMPTY, H_CAR, V_CAR
from bml.machine import require_memory

_Draws = NDArray[np.uint32]

_DRAWS_PER_COUNTER = 8
_DRAWS_AT_ONCE = 2**17
_BUCKET_BITS = 12


def random_lattice(
    size: int,
    density: float,
    *,
    seed: int = 0,
    instance: int = 0,
    h_share: float = 0.5,
    exact: bool = False,
) -> Cells:
    """Draw a uint8 lattice of shape (size, size): 0 is empty, 1 an H car, 2 a V car.

    The result depends on the arguments alone and is the same in every release.

    Args:
        size: The side L, from 1 to 32768.
        density: The probability that a cell holds a car.
        seed: Selects an ensemble.
        instance: Selects a member of it, as numbered in a sweep.
        h_share: The probability that a car is an H car.
        exact: Place exactly `round(density * size**2)` cars, `round(h_share * cars)` of them H,
            instead of deciding each cell on its own.
    """
    size = checks.lattice_size(size)
    density = checks.fraction("density", density)
    h_share = checks.fraction("h_share", h_share)
    seed = checks.whole_number("seed", seed, maximum=2**128 - 1)
    instance = checks.whole_number("instance", instance)
    if not isinstance(exact, bool | np.bool_):
        raise TypeError(f"exact must be True or False, not {exact!r}")
    require_memory(size**2, f"a lattice of size {size}", "choose a smaller size")
    if exact:
        return _exact_lattice(size, density, h_share, seed, instance)
    lattices = random_lattices(size, density, seed, range(instance, instance + 1), h_share)
    return lattices.reshape(size, size)


def random_lattices(
    size: int, density: float, seed: int, instances: range, h_share: float = 0.5
) -> Cells:
    """Draw consecutive instances as one stack. The arguments are taken as already checked."""
    h_below, car_below = round(density * h_share * 2**32), round(density * 2**32)
    key = f"bernoulli {seed} {size} {h_below} {car_below}"
    cells = np.empty(len(instances) * _stride(size), np.uint8)
    for where, draws in _stream(key, size, instances):
        is_car, is_h = (draws < car_below).view(np.uint8), (draws < h_below).view(np.uint8)
        cells[where] = V_CAR * is_car - is_h
    without_padding = cells.reshape(len(instances), -1)[:, : size**2]
    return np.ascontiguousarray(without_padding).reshape(-1, size, size)


def _exact_lattice(size: int, density: float, h_share: float, seed: int, instance: int) -> Cells:
    """Rank the cells by their draws; the lowest get the H cars and the next the V cars."""
    cars = round(density * size**2)
    h_cars = round(h_share * cars)
    key = f"exact {seed} {size} {h_cars} {cars}"

    def bucketed() -> Iterator[tuple[int, _Draws, np.ndarray]]:
        for where, padded in _stream(key, size, range(instance, instance + 1)):
            draws = padded[: size**2 - where.start]
            yield where.start, draws, draws >> (32 - _BUCKET_BITS)

    def species(rank: np.ndarray) -> np.ndarray:
        return np.select([rank < h_cars, rank < cars], [H_CAR, V_CAR], EMPTY).astype(np.uint8)

    # Sorting every draw would take 12 bytes per cell. A histogram settles all buckets of draws
    # but the one or two in which the species changes, and only those are sorted.
    in_bucket = np.zeros(2**_BUCKET_BITS, np.int64)
    for _, _, buckets in bucketed():
        in_bucket += np.bincount(buckets, minlength=len(in_bucket))
    first_rank = np.cumsum(in_bucket) - in_bucket
    bucket_species = species(first_rank)
    mixed = bucket_species != species(first_rank + in_bucket - 1)

    cells = np.empty(size**2, np.uint8)
    open_cells, open_draws = [], []
    for first, draws, buckets in bucketed():
        cells[first : first + len(draws)] = bucket_species[buckets]
        undecided = np.flatnonzero(mixed[buckets])
        open_cells.append(first + undecided)
        open_draws.append(draws[undecided])
    draws = np.concatenate(open_draws)
    order = np.argsort(draws, kind="stable")
    buckets = draws[order] >> (32 - _BUCKET_BITS)
    rank_in_bucket = np.arange(len(order)) - np.searchsorted(buckets, buckets)
    cells[np.concatenate(open_cells)[order]] = species(first_rank[buckets] + rank_in_bucket)
    return cells.reshape(size, size)


def _stride(size: int) -> int:
    """Draws per instance, rounded up so that each instance starts at a fresh counter."""
    return -(-(size**2) // _DRAWS_PER_COUNTER) * _DRAWS_PER_COUNTER


def _stream(key: str, size: int, instances: range) -> Iterator[tuple[slice, _Draws]]:
    philox = np.random.Philox(
        key=int.from_bytes(hashlib.sha256(key.encode()).digest()[:16], "little"),
        counter=instances.start * _stride(size) // _DRAWS_PER_COUNTER,
    )
    total = len(instances) * _stride(size)
    for first in range(0, total, _DRAWS_AT_ONCE):
        count = min(_DRAWS_AT_ONCE, total - first)
        raw = philox.random_raw(count // 2)
        yield slice(first, first + count), raw.astype("<u8", copy=False).view("<u4")
