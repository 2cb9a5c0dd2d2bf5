"""Launch shapes for the `evolve` kernel: a block for each tile, a thread for each diagonal."""

from bml_backends.cuda_common.gpu import Buffers, Launch
from bml_backends.cuda_common.intervals import Intervals
from bml_backends.cuda_common.tiling import Tiling, best_tiling

MAX_THREADS = 512
MAX_WORDS = 32
# What every card gives a block without being asked, less the kernel's small static arrays.
_SHARED_BYTES = 47 * 1024


def _stride(words: int) -> int:
    """From one diagonal to the next. An odd number puts a warp's threads in different banks."""
    return 2 * (words + 1) + 1


_WINDOWS = [
    (words, min(MAX_THREADS, _SHARED_BYTES // (8 * _stride(words))))
    for words in range(1, MAX_WORDS + 1)
]


class SharedMemoryPlanner:
    def tiling(self, size: int) -> Tiling:
        return best_tiling(size, 1, _WINDOWS)

    def needs_diagonal_counts(self, tiling: Tiling) -> bool:
        return True

    def launch(
        self, tiling: Tiling, buffers: Buffers, intervals: Intervals, odd: int, measuring: bool
    ) -> Launch:
        diagonals, words = tiling.chunks, tiling.words
        stride = _stride(words.window)
        return Launch(
            kernel="evolve",
            blocks=buffers.slots.shape[0] * tiling.tiles,
            threads=diagonals.window,
            shared_bytes=8 * stride * diagonals.window,
            arrays=buffers,
            numbers=(
                diagonals.owned,
                words.window,
                words.owned,
                stride,
                odd,
                *intervals,
                measuring,
            ),
        )
