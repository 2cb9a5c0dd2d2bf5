"""From cells to the words of bml_backends/row_words.py and back, with a thread for each word."""

from numba import cuda, int64

from bml_backends.cuda_common.gpu import WORD_BITS, DeviceArray
from bml_backends.numba_cuda.jit import kernel

H, V = range(2)


@kernel
def pack_or_unpack_rows(
    cells: DeviceArray,
    words: DeviceArray,
    slots: DeviceArray,
    lattices: int,
    rows: int,
    columns: int,
    is_transposed: int,
    to_cells: int,
) -> None:
    """The rows and columns are those that are stored."""
    line, word = divmod(cuda.grid(1), words.shape[2])
    lattice, row = divmod(line, rows)
    if lattice >= lattices:
        return
    cars, first = words[slots[lattice], row, word], WORD_BITS * word
    h_plane, v_plane = (V, H) if is_transposed else (H, V)
    h, v = (int64(cars[h_plane]), int64(cars[v_plane])) if to_cells else (0, 0)
    for bit in range(min(WORD_BITS, columns - first)):
        where = (lattice, first + bit, row) if is_transposed else (lattice, row, first + bit)
        if to_cells:
            cells[where] = (h >> bit & 1) + 2 * (v >> bit & 1)
        else:
            h, v = h | (int64(cells[where]) & 1) << bit, v | int64(cells[where]) >> 1 << bit
    cars[h_plane], cars[v_plane] = h, v
