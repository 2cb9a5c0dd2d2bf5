"""The reference kernels. cuda_common/tiling.py describes how a lattice is stored and tiled.

A block copies a tile to shared memory, takes many steps there, and writes back the part that it
owns. Each thread looks after one diagonal. A tile always closes on itself as a torus. Where it is
not the whole lattice that is wrong, but the error stays in the halo for the length of a launch.
"""

from typing import Any

from numba import cuda, int64, uint8, uint32, uint64

from bml_backends.cuda_common.gpu import DeviceArray
from bml_backends.numba_cuda.jit import device, kernel
from bml_backends.numba_cuda.planner import MAX_WORDS
from bml_backends.numba_cuda.tile import H, Tile, V, copy_in, copy_out, h_step, measure, v_step

D_PARALLEL, D_PERP, MOVES = range(3)


@device
def add_up(
    block_sums: DeviceArray, totals: DeviceArray, quantity: int, where: Any, value: int
) -> None:
    """Sum `value` over the block into the totals. `block_sums` is zero before and after."""
    if value:
        cuda.atomic.add(block_sums, quantity, uint32(value))
    cuda.syncthreads()
    if cuda.threadIdx.x == 0:
        cuda.atomic.add(totals, (quantity, where[0], where[1]), int64(block_sums[quantity]))
        block_sums[quantity] = 0


@device
def clear(block_sums: DeviceArray) -> None:
    if cuda.threadIdx.x == 0:
        block_sums[D_PARALLEL] = block_sums[D_PERP] = block_sums[MOVES] = 0


@device
def rows_of(word: int, size: int, words: int) -> tuple[int, int]:
    """Return the first row in a stored word, and how many rows it has."""
    least, longer = divmod(size, words)
    return word * least + min(word, longer), least + (word < longer)


@kernel
def evolve(
    source: DeviceArray,
    target: DeviceArray,
    slots: DeviceArray,
    totals: DeviceArray,
    diagonal_counts: DeviceArray,
    owned_diagonals: int,
    window_words: int,
    owned_words: int,
    stride: int,
    odd: int,
    every: int,
    samples: int,
    first_sample: int,
    reaches_sample: int,
    measuring: int,
) -> None:
    _, size, words, _ = source.shape
    rest, column = divmod(cuda.blockIdx.x, (words + owned_words - 1) // owned_words)
    lattice, strip = divmod(rest, (size + owned_diagonals - 1) // owned_diagonals)
    slot, thread = slots[lattice], cuda.threadIdx.x
    diagonal = strip * owned_diagonals + thread
    is_owner = thread < owned_diagonals and diagonal < size
    halo = (window_words - owned_words) // 2
    first_word = column * owned_words - halo

    shared, block_sums = cuda.shared.array(0, uint64), cuda.shared.array(3, uint32)
    tile = Tile(
        here=shared[thread * stride :],
        ahead=shared[(thread + 1) % cuda.blockDim.x * stride :],
        beyond=shared[(thread + 2) % cuda.blockDim.x * stride :],
        words=window_words,
        top_row=cuda.shared.array(MAX_WORDS, uint32),
        rows=cuda.shared.array(MAX_WORDS, uint32),
        owned=cuda.shared.array(MAX_WORDS, uint32),
    )
    if thread < window_words:  # Each word is described by one thread.
        word = first_word + thread
        rows = rows_of(word % words, size, words)[1]
        is_owned = halo <= thread < halo + owned_words and word < words
        tile.top_row[thread], tile.rows[thread] = rows - 1, (1 << rows) - 1
        tile.owned[thread] = tile.rows[thread] * is_owned
    clear(block_sums)
    copy_in(tile, odd, source[slot, diagonal % size], first_word)
    cuda.syncthreads()

    for sample in range(samples):
        moves = 0
        for _ in range(every):
            moves += v_step(tile) if odd else h_step(tile)
            odd ^= 1
            cuda.syncthreads()
        if measuring:
            where = lattice, first_sample + sample
            add_up(block_sums, totals, MOVES, where, moves * is_owner)
            if reaches_sample:
                pairs, cars = measure(tile, odd)
                if is_owner:
                    cuda.atomic.add(diagonal_counts, (lattice * samples + sample, diagonal), cars)
                add_up(block_sums, totals, D_PARALLEL, where, pairs * is_owner)

    if is_owner:
        copy_out(tile, odd, target[slot, diagonal], first_word)


@kernel
def sum_d_perp(
    diagonal_counts: DeviceArray,
    totals: DeviceArray,
    _lattices: int,
    diagonals: int,
    samples: int,
    first_sample: int,
    _all_samples: int,
) -> None:
    """A block works out d_perp from one row of `diagonal_counts`, and then clears the row.

    At odd times the H cars are stored one diagonal back, which makes the sum the same at both.
    """
    row, block_sums = diagonal_counts[cuda.blockIdx.x], cuda.shared.array(3, uint32)
    clear(block_sums)
    d_perp = 0
    for n in range(cuda.threadIdx.x, diagonals, cuda.blockDim.x):
        here, ahead = int64(row[n]), int64(row[(n + 1) % diagonals])
        d_perp += min(here & 0xFFFF, here >> 16) + min(here & 0xFFFF, ahead >> 16)
    cuda.syncthreads()
    for n in range(cuda.threadIdx.x, diagonals, cuda.blockDim.x):
        row[n] = 0
    lattice, sample = divmod(cuda.blockIdx.x, samples)
    add_up(block_sums, totals, D_PERP, (lattice, first_sample + sample), d_perp)


@device
def word_to_convert(diagonals: int, words: int) -> tuple[int, int, int]:
    """Return this thread's lattice, diagonal and word. A warp's cells lie side by side."""
    line, diagonal = divmod(cuda.grid(1), diagonals)
    return line // words, diagonal, line % words


@kernel
def pack(
    cells: DeviceArray,
    stored: DeviceArray,
    slots: DeviceArray,
    lattices: int,
    size: int,
    diagonals: int,
    words: int,
    h_ahead: int,
    v_ahead: int,
) -> None:
    """Stored diagonal n gets the H cars of diagonal n + h_ahead and the V cars of n + v_ahead."""
    lattice, diagonal, word = word_to_convert(diagonals, words)
    if lattice >= lattices:
        return
    first, rows = rows_of(word, size, words)
    h_sum, v_sum = (diagonal + h_ahead) % size, (diagonal + v_ahead) % size
    h = v = 0
    for bit in range(rows):
        row = first + bit
        h |= (int64(cells[lattice, row, h_sum - row]) & 1) << bit  # A negative column wraps round.
        v |= (int64(cells[lattice, row, v_sum - row]) >> 1) << bit
    stored[slots[lattice], diagonal, word, H] = h
    stored[slots[lattice], diagonal, word, V] = v


@kernel
def unpack(
    cells: DeviceArray,
    stored: DeviceArray,
    slots: DeviceArray,
    lattices: int,
    size: int,
    diagonals: int,
    words: int,
    h_ahead: int,
    v_ahead: int,
) -> None:
    lattice, diagonal, word = word_to_convert(diagonals, words)
    if lattice >= lattices:
        return
    first, rows = rows_of(word, size, words)
    h = int64(stored[slots[lattice], diagonal - h_ahead, word, H])
    v = int64(stored[slots[lattice], diagonal - v_ahead, word, V])
    for bit in range(rows):
        row = first + bit
        cells[lattice, row, diagonal - row] = uint8((h >> bit & 1) + 2 * (v >> bit & 1))
