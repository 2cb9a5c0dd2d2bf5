"""The reference kernel, which steps every model. cuda_common/tiling.py describes its tiles."""

from typing import Any

from numba import cuda, int32, int64, uint32

from bml.model.noise import ENTERING, SKIPPING, TURNING
from bml_backends.cuda_common.gpu import WORD_BITS, DeviceArray
from bml_backends.cuda_common.tiling import SHORT_PATCH as ROWS
from bml_backends.cuda_common.tiling import most_threads_for
from bml_backends.numba_cuda.edges import EXITED, H_CARS, MOVES_DUE, V_CARS, Edges, rows_numbered
from bml_backends.numba_cuda.events import PatchNoise
from bml_backends.numba_cuda.jit import device, kernel
from bml_backends.numba_cuda.packing import H, V
from bml_backends.numba_cuda.patch import Patch, add_to_bins, count_pairs, step

D_PARALLEL, D_PERP, MOVES, CARS, EXITS, FREE_MOVES = range(6)
_SHOWN_WORDS = 2 * ROWS + 1  # An odd number puts the threads of a warp in different banks.


@device
def divide(number: int, divisor: int) -> tuple[int, int]:
    """Numba's `divmod` works in 64 bits, which takes a card several times as long."""
    return int64(uint32(number) // uint32(divisor)), int64(uint32(number) % uint32(divisor))


@device
def window_start(tile: int, length: int, window: int, owned: int, tiles: int) -> int:
    return length - (tiles - tile) * owned - (window - owned) // 2


@device
def is_owned(place: int, start: int, window: int, owned: int) -> bool:
    return 0 <= place - (window - owned) // 2 < owned and start + place >= 0


@device
def shown_at(row: int, word: int, window_words: int) -> Any:
    """Where in its team's shared memory this word of a tile is shown."""
    return uint32((row // ROWS * window_words + word) * _SHOWN_WORDS + row % ROWS)


@device
def edges_of(
    patch: Patch, noise: PatchNoise, is_open: bool, words: int, counts: DeviceArray
) -> Edges:
    counts[H_CARS] = counts[V_CARS] = counts[EXITED] = counts[MOVES_DUE] = 0
    for r in range(ROWS):
        counts[H_CARS] += cuda.popc(uint32(patch.h[r] & patch.owned[r]))
        counts[V_CARS] += cuda.popc(uint32(patch.v[r] & patch.owned[r]))
    return Edges(
        first_rows=uint32(rows_numbered(noise, 0) if is_open else 0),
        last_rows=uint32(rows_numbered(noise, noise.rows - 1) if is_open else 0),
        first_cell=uint32(is_open and noise.word == 0),
        last_cell=uint32((is_open and noise.word == words - 1) << patch.top),
        counts=counts,
    )


@device
def add_open_counts(
    counts: DeviceArray, totals: DeviceArray, lattice: int, sample: int, is_reached: bool
) -> None:
    if is_reached:
        cuda.atomic.add(totals, (CARS, lattice, sample), counts[H_CARS] + counts[V_CARS])
    cuda.atomic.add(totals, (EXITS, lattice, sample), counts[EXITED])
    cuda.atomic.add(totals, (FREE_MOVES, lattice, sample), counts[MOVES_DUE])
    counts[EXITED] = counts[MOVES_DUE] = 0


@device
def store(patch: Patch, lattice: DeviceArray, first_row: int, word: int) -> None:
    for r in range(ROWS):
        if patch.owned[r]:
            cars = lattice[first_row + r, word]
            cars[H], cars[V] = patch.h[r], patch.v[r]


def _evolving(is_open: bool) -> Any:
    """The torus gets a kernel of its own, so that it spends no registers on edges."""

    def evolve_rows(
        source: DeviceArray,
        target: DeviceArray,
        slots: DeviceArray,
        totals: DeviceArray,
        diagonal_counts: DeviceArray,
        times: DeviceArray,
        keys: DeviceArray,
        below: DeviceArray,
        teams: int,
        columns: int,
        diagonals: int,
        bin_groups: int,
        rows: int,
        window_rows: int,
        owned_rows: int,
        tiles_down: int,
        words: int,
        window_words: int,
        owned_words: int,
        tiles_across: int,
        time_low: int,
        time_high: int,
        all_steps: int,
        first_sample: int,
        last_sample: int,
        lattices: int,
        _all_samples: int,
    ) -> None:
        """Take `all_steps` from the time given; measure at `times[first_sample:last_sample]`."""
        # Threads that only fill up a block repeat the work of others, and own nothing.
        team_size = (window_rows + ROWS - 1) // ROWS * window_words
        tiles = tiles_down * tiles_across
        team, rank = divide(cuda.threadIdx.x, team_size)
        in_team = team < teams and cuda.blockIdx.x * teams + team < lattices * tiles
        team = team if in_team else 0
        lattice, tile = divide(cuda.blockIdx.x * teams + team, tiles)
        (tile_y, tile_x), (y, x) = divide(tile, tiles_across), divide(rank, window_words)
        y *= ROWS
        top_row = window_start(tile_y, rows, window_rows, owned_rows, tiles_down)
        left_word = window_start(tile_x, words, window_words, owned_words, tiles_across)
        first_row = divide(top_row + y + rows, rows)[1]
        word, slot = divide(left_word + x + words, words)[1], uint32(slots[lattice])
        owns_word = in_team and is_owned(x, left_word, window_words, owned_words)

        shared = cuda.shared.array(0, uint32)
        of_team = shared[uint32(team * team_size * _SHOWN_WORDS) :]
        # A patch that passes the end of the window goes on with its first rows.
        patch = Patch(
            h=cuda.local.array(ROWS, uint32),
            v=cuda.local.array(ROWS, uint32),
            owned=cuda.local.array(ROWS, uint32),
            top=uint32((columns - 1 if word == words - 1 else -1) % WORD_BITS),
            left_top=uint32((-1 if word else columns - 1) % WORD_BITS),
            shown=shared[uint32(cuda.threadIdx.x * _SHOWN_WORDS) :],
            left=of_team[shown_at(y, (x if x else window_words) - 1, window_words) :],
            right=of_team[shown_at(y, x + 1 if x + 1 < window_words else 0, window_words) :],
            above=of_team[shown_at((y if y else window_rows) - 1, x, window_words) :],
            below=of_team[shown_at(divide(y + ROWS, window_rows)[1], x, window_words) :],
        )
        for r in range(ROWS):
            cars = source[slot, divide(first_row + r, rows)[1], word]
            patch.h[r], patch.v[r] = cars[H], cars[V]
            patch.owned[r] = -(owns_word and is_owned(y + r, top_row, window_rows, owned_rows))
        chances = below[TURNING], below[SKIPPING], below[ENTERING]
        key = keys[slot if len(keys) > 1 else uint32(0)]
        noise = PatchNoise((key[0], key[1]), chances, first_row, rows, word)
        edges = edges_of(patch, noise, is_open, words, cuda.local.array(4, int32))

        bin_count = bin_groups * ROWS
        bins = shared[uint32(cuda.blockDim.x * _SHOWN_WORDS + team * bin_count) :][:bin_count]
        first_bin = divide(y + x * WORD_BITS, max(1, bin_count))[1]
        # The diagonal of bin 0. The last term is a multiple of their number, and keeps it positive.
        origin = top_row + WORD_BITS * (left_word + rows + columns)
        own_bins = range(rank, bin_count if in_team else 0, team_size)
        for n in own_bins:
            bins[n] = 0

        time = int64(time_high) << 32 | int64(uint32(time_low))
        end, sample = time + all_steps, int64(first_sample)
        while sample < last_sample or time < end:
            moves, stop = 0, times[sample] if sample < last_sample else end
            while time < stop:
                moves, time = moves + step(patch, noise, edges, is_open, time), time + 1
            cuda.atomic.add(totals, (MOVES, lattice, sample), moves)
            if is_open:
                add_open_counts(edges.counts, totals, lattice, sample, sample < last_sample)
            if sample < last_sample:
                cuda.atomic.add(totals, (D_PARALLEL, lattice, sample), count_pairs(patch, edges))
                if owns_word and bin_groups:
                    add_to_bins(patch, bins, first_bin, time & 1)
                cuda.syncthreads()
                line = lattice * (last_sample - first_sample) + sample - first_sample
                for n in own_bins:
                    both, bins[n] = int64(bins[n]), 0
                    where = line, divide(origin + n, diagonals)[1]
                    cuda.atomic.add(diagonal_counts, where, both & 0xFFFF | both >> 16 << 32)
            sample += 1

        store(patch, target[slot], top_row + y, word)

    return kernel(evolve_rows, most_threads_for(ROWS, is_open))


evolve_rows = evolve_noisy_rows = _evolving(is_open=False)
evolve_open_rows = _evolving(is_open=True)


@kernel
def sum_rows(
    diagonal_counts: DeviceArray,
    totals: DeviceArray,
    diagonals: int,
    samples: int,
    first_sample: int,
    _lattices: int,
    _all_samples: int,
) -> None:
    """A block works out d_perp from one line of `diagonal_counts`, and then clears the line.

    An element has the cars that move next in its low half, and those that wait in its high half.
    """
    line, d_perp = diagonal_counts[cuda.blockIdx.x], 0
    for n in range(cuda.threadIdx.x, diagonals, cuda.blockDim.x):
        moving, ahead = line[n] & 0xFFFFFFFF, line[n + 1 if n + 1 < diagonals else 0]
        d_perp += min(moving, line[n] >> 32) + min(moving, ahead >> 32)
    cuda.syncthreads()
    for n in range(cuda.threadIdx.x, diagonals, cuda.blockDim.x):
        line[n] = 0
    lattice, sample = divide(cuda.blockIdx.x, samples)
    cuda.atomic.add(totals, (D_PERP, lattice, first_sample + sample), d_perp)
