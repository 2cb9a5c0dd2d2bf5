"""Between one byte per cell and the planes of bits."""

import numpy as np

from bml._util.arrays import Cells, Ints
from bml._util.jit import inline, kernel
from bml_backends.numba_cpu.layout import V_SHIFT, Segment, Store, segment_of
from bml_backends.numba_cpu.simd import Pointer, offset, pointer_to


@inline
def _runs(segment: Segment, first_j: int, part: int) -> tuple[int, int, int]:
    """A row crosses a segment in two parts; return a part's first column, first j and length."""
    before_wrap = min(segment.owned, segment.size - first_j)
    return (before_wrap, 0, segment.owned - before_wrap) if part else (0, first_j, before_wrap)


@inline
def _row_of(segment: Segment, plane: Pointer, row: int, column: int) -> Pointer:
    return offset(plane, (row >> 6) * segment.pitch + column)


@kernel
def pack(store: Store, lattices: Cells, h_origin: int, first_row: int, last_row: int) -> Ints:
    """Pack some rows into empty planes, and return each lattice's H and V cars in those rows.

    H column 0 is diagonal `h_origin`, and V column 0 is diagonal 0.
    """
    cars = np.zeros((2, len(lattices)), np.int64)
    for lattice in range(len(lattices)):
        for index in range(len(store.edges) - 1):
            segment = segment_of(store, lattice, index)
            for row in range(first_row, last_row):
                for species in range(2):
                    plane, origin = (segment.v, 0) if species else (segment.h, h_origin)
                    first_j = (store.edges[index] + origin - row) % store.size
                    for part in range(2):
                        column, j, length = _runs(segment, first_j, part)
                        words = _row_of(segment, plane, row, column)
                        cells = offset(pointer_to(lattices[lattice, row]), j)
                        count = 0
                        for k in range(length):
                            is_car = int(cells[k]) >> species & 1
                            words[k] |= is_car << (row & 63)
                            count += is_car
                        cars[species, lattice] += count
    return cars


@kernel
def unpack(
    store: Store, which: Ints, out: Cells, origins: tuple[int, int], first_row: int, last_row: int
) -> None:
    """Add some rows of the lattices `which` to zeros in `out`; `origins` are H's and V's."""
    for place in range(len(which)):
        for index in range(len(store.edges) - 1):
            segment = segment_of(store, which[place], index)
            for row in range(first_row, last_row):
                for species in range(2):
                    plane = segment.v if species else segment.h
                    bit = (row - species * segment.status[V_SHIFT]) % store.size
                    first_j = (store.edges[index] + origins[species] - row) % store.size
                    for part in range(2):
                        column, j, length = _runs(segment, first_j, part)
                        words = _row_of(segment, plane, bit, column)
                        cells = offset(pointer_to(out[place, row]), j)
                        for k in range(length):
                            cells[k] |= (words[k] >> (bit & 63) & 1) << species
