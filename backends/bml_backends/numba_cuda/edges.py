"""Open boundaries, as corrections to a step on the torus."""

from typing import Any, NamedTuple

from numba import cuda, int32, uint32

from bml.model.noise import ENTERING
from bml_backends.cuda_common.gpu import WORD_BITS, DeviceArray
from bml_backends.cuda_common.tiling import SHORT_PATCH as ROWS
from bml_backends.numba_cuda.events import PatchNoise, events, row_number
from bml_backends.numba_cuda.jit import Bits, device

H_CARS, V_CARS, EXITED, MOVES_DUE = range(4)


class Edges(NamedTuple):
    """Where a patch touches the edges. On a torus the first four are zero."""

    first_rows: Any
    last_rows: Any
    """Bit r is set if row r of the patch is that row of the lattice."""
    first_cell: Bits
    last_cell: Bits
    """The bit of that column, if the patch has it."""
    counts: DeviceArray
    """The cars begin as the patch's own, and change only at the edges. Cars also drive from
    patch to patch, so only the sums over a whole lattice mean anything."""


@device
def rows_numbered(noise: PatchNoise, number: int) -> Any:
    rows = uint32(0)
    for r in range(ROWS):
        rows = uint32(rows | (row_number(noise, r) == number) << r)
    return rows


@device
def entrances(edges: Edges, r: int, is_vertical: int) -> Bits:
    return uint32(0 - (edges.first_rows >> r & 1)) if is_vertical else edges.first_cell


@device
def exits(edges: Edges, r: int, is_vertical: int) -> Bits:
    return uint32(0 - (edges.last_rows >> r & 1)) if is_vertical else edges.last_cell


@device
def let_out(
    edges: Edges, cars: DeviceArray, leaving: DeviceArray, owned: DeviceArray, is_vertical: int
) -> Any:
    """Remove the cars that drive off the lattice, from both arrays. Return how many."""
    count = int32(0)
    for r in range(ROWS):
        gone = leaving[r] & exits(edges, r, is_vertical)
        cars[r], leaving[r] = cars[r] ^ gone, leaving[r] ^ gone
        count = int32(count + cuda.popc(uint32(gone & owned[r])))
    edges.counts[EXITED] += count
    return count


@device
def entrance_events(edges: Edges, noise: PatchNoise, r: int, time: int) -> Bits:
    """The entrances in row r that have an event. Entrance k draws as cell (0, k) would."""
    if time & 1:
        return events(noise, 0, noise.word, time, ENTERING, entrances(edges, r, 1))
    word, bit = row_number(noise, r) // WORD_BITS, row_number(noise, r) % WORD_BITS
    return uint32(events(noise, 0, word, time, ENTERING, uint32(edges.first_cell << bit)) >> bit)
