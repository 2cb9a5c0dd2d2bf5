"""Between one byte per cell, the dense engine's planes, and the sparse engine's.

Everything passes through a line: one lane's word of every column of a segment, side by side. Each
kernel is given zeroed `room` for one.
"""

from typing import NamedTuple

import numpy as np

from bml._util.arrays import Cells, Ints
from bml._util.jit import inline, kernel
from bml.model.noise import Words
from bml_backends.numba_cpu.dense.layout import (
    FIRST,
    MARGIN,
    OWNED,
    DensePlanes,
    Geometry,
    row_of,
)
from bml_backends.numba_cpu.progress import HALO, V_SHIFT
from bml_backends.numba_cpu.simd import Pointer, count_ones, offset, pointer_to
from bml_backends.numba_cpu.sparse.layout import SparsePlanes, segment_of
from bml_backends.numba_cpu.tracing import BITS, LANES


class _LineIndex(NamedTuple):
    slot: int
    segment: int
    place: int
    """Which of a column's lanes."""
    word: int
    species: int


@inline
def _copy_bits(target: Pointer, to_bit: int, source: Pointer, from_bit: int, count: int) -> None:
    """Set one bit of each target if one bit of its source is set."""
    for k in range(count):
        target[k] |= (int(source[k]) >> (from_bit & 63) & 1) << (to_bit & 63)


@inline
def _transfer(
    dense: DensePlanes, line: _LineIndex, room: Pointer, halo: int, to_planes: bool
) -> int:
    """Copy a line into the planes and clear it, or else out of them. Return its cars."""
    group, member = divmod(line.slot, dense.geometry.per_group)
    lanes, cars = LANES // dense.geometry.per_group, 0
    column_0 = pointer_to(dense.planes[group, line.segment, line.word, MARGIN, line.species])
    for lane in range(member * lanes + line.place, (member + 1) * lanes, dense.geometry.along):
        strip = offset(room, dense.lanes[line.segment, FIRST, lane])
        for column in range(int(dense.lanes[line.segment, OWNED, lane]) + halo):
            at = column * 2 * LANES + lane
            if to_planes:
                cars += count_ones(strip[column])
                column_0[at], strip[column] = strip[column], 0
            else:
                strip[column] = column_0[at]
    return cars


@inline
def _columns(geometry: Geometry, segment: int, origin: int) -> tuple[int, int]:
    """The diagonal of a segment's first column, and its number of columns."""
    first = segment * geometry.size // geometry.segments
    owned = (segment + 1) * geometry.size // geometry.segments - first
    return (first + origin) % geometry.size, owned


@inline
def _crossing(geometry: Geometry, row: int, diagonal: int, owned: int) -> tuple[int, int]:
    """The cell at which a row enters a segment, and how many it has there before it wraps."""
    j = diagonal - row + geometry.size * (row > diagonal)
    return j, min(owned, geometry.size - j)


@kernel
def pack(
    dense: DensePlanes, cells: Cells, origins: tuple[int, int], place: int, cars: Ints, room: Words
) -> None:
    """Fill lane `place` of every column, and add its cars to `cars[species, lattice]`.

    Column 0 of each species is the diagonal in `origins`.
    """
    geometry, words = dense.geometry, pointer_to(room)
    for slot, segment, word, species in np.ndindex(
        len(cells), geometry.segments, geometry.words, 2
    ):
        diagonal, owned = _columns(geometry, segment, origins[species])
        for bit in range(BITS):
            row = row_of(geometry, place, word, bit)
            if row >= 0:
                source = pointer_to(cells[slot, row])
                j, before = _crossing(geometry, row, diagonal, owned)
                _copy_bits(words, bit, offset(source, j), species, before)
                _copy_bits(offset(words, before), bit, source, species, owned - before)
        line = _LineIndex(slot, segment, place, word, species)
        cars[species, slot] += _transfer(dense, line, words, 0, True)


@kernel
def unpack(
    dense: DensePlanes, slots: Ints, cells: Cells, origins: tuple[int, int], place: int, room: Words
) -> None:
    """Add lane `place` of every column to zeros in `cells`."""
    geometry, words = dense.geometry, pointer_to(room)
    for k, segment, word, species in np.ndindex(len(cells), geometry.segments, geometry.words, 2):
        diagonal, owned = _columns(geometry, segment, origins[species])
        _transfer(dense, _LineIndex(int(slots[k]), segment, place, word, species), words, 0, False)
        for bit in range(BITS):
            row = row_of(geometry, place, word, bit)
            if row >= 0:
                target = pointer_to(cells[k, row])
                j, before = _crossing(geometry, row, diagonal, owned)
                _copy_bits(offset(target, j), species, words, bit, before)
                _copy_bits(target, species, offset(words, before), bit, owned - before)


@kernel
def convert(
    dense: DensePlanes, sparse: SparsePlanes, statuses: Ints, slot: int, to_dense: bool, room: Words
) -> None:
    """Copy a lattice from one engine to the other. The sparse planes must be zero to receive it."""
    geometry, words = dense.geometry, pointer_to(room)
    # After an overflow, one segment has to finish its epoch with the halo that it has.
    halo = HALO if to_dense and geometry.segments > 1 else 0
    for index, place, word, species in np.ndindex(
        geometry.segments, geometry.along, geometry.words, 2
    ):
        segment, line = (
            segment_of(sparse, statuses, slot, index),
            _LineIndex(slot, index, place, word, species),
        )
        if not to_dense:
            _transfer(dense, line, words, halo, to_dense)
        for bit in range(BITS):
            row = row_of(geometry, place, word, bit)
            if row >= 0:
                row = (row - species * segment.status[V_SHIFT]) % geometry.size
                theirs = offset(segment.v if species else segment.h, (row >> 6) * segment.pitch)
                if to_dense:
                    _copy_bits(words, bit, theirs, row, segment.owned + halo)
                else:
                    _copy_bits(theirs, row, words, bit, segment.owned)
        if to_dense:
            _transfer(dense, line, words, halo, to_dense)
