"""Launch shapes for the `evolve` kernels in tiles.cu."""

from bml_backends.cuda_common.gpu import Buffers, Launch
from bml_backends.cuda_common.intervals import Intervals
from bml_backends.cuda_common.tiling import WORD_BITS, Tiling, best_tiling, ceil_div, whole_warps

CHUNK = 8
_MAX_THREADS = 1024
_SMALL_BLOCK = 64
# The kernel spreads a chunk's diagonal counts over one lane for each diagonal.
_FEWEST_LANES_WITH_HALO = CHUNK
_SHARED_BYTES_PER_THREAD = 2 * 5 * 4
_SHARED_BYTES_PER_TILE = 3 * 4


class RegisterPlanner:
    def tiling(self, size: int) -> Tiling:
        fewest = min(ceil_div(size, WORD_BITS), _FEWEST_LANES_WITH_HALO)
        windows = [(n, _MAX_THREADS // n) for n in (1, 2, 4, 8, 16, 32) if n >= fewest]
        return best_tiling(size, CHUNK, windows)

    def needs_diagonal_counts(self, tiling: Tiling) -> bool:
        return tiling.words.tiles > 1

    def launch(
        self, tiling: Tiling, buffers: Buffers, intervals: Intervals, odd: int, measuring: bool
    ) -> Launch:
        lattices, all_samples = buffers.slots.shape[0], buffers.totals.shape[2]
        team = tiling.chunks.window * tiling.words.window
        teams = max(1, _SMALL_BLOCK // team)
        threads = whole_warps(teams * team)
        geometry = tiling.size, tiling.diagonals, *tiling.chunks, *tiling.words
        return Launch(
            kernel=("record" if measuring else "advance")
            + ("_ragged" if tiling.size % WORD_BITS else ""),
            blocks=ceil_div(lattices * tiling.tiles, teams),
            threads=threads,
            shared_bytes=threads * _SHARED_BYTES_PER_THREAD + teams * _SHARED_BYTES_PER_TILE,
            arrays=buffers,
            numbers=(lattices, teams, *geometry, odd, *intervals, all_samples),
        )
