"""How the kernels for rectangles and noise cut a lattice into tiles, with a thread for each word.

The words are those of bml_backends/row_words.py. Each tile is stepped as a torus of its own. Where
it is only a part of the lattice, that spoils its edges, so it has a halo there which is discarded.
"""

from typing import NamedTuple

from bml.model import Model
from bml_backends.cuda_common.intervals import MAX_STEPS, MAX_UPDATES
from bml_backends.cuda_common.tiling import WORD_BITS, Cut, ceil_div
from bml_backends.row_words import words_in

MOST_THREADS = 512
MOST_BINS = 1024
"""Of a block's own counts by counter-diagonal."""
WORDS_BEFORE_THE_SEAM = 2
"""The first tile begins here, so that a row's last word, which may be short, is never a halo."""

_STEPS_IN_HALO, _NOISY_STEPS_IN_HALO = 16, 8
_COST_OF_NOISE = 16


class RowTiling(NamedTuple):
    rows: Cut
    words: Cut
    steps: int
    """The most that the halos cover, or that a block may take."""
    bins: int

    @property
    def tiles(self) -> int:
        return self.rows.tiles * self.words.tiles

    @property
    def threads(self) -> int:
        return self.rows.window * self.words.window


def row_tiling(model: Model) -> RowTiling:
    """The one that takes the fewest threads."""
    rows, words = model.shape[0], words_in(model.shape[1])
    # Noise makes a step dear beside a launch, so there a narrower halo pays.
    steps = _STEPS_IN_HALO if model.is_deterministic else _NOISY_STEPS_IN_HALO
    halo = steps // 2 + 1  # A measurement looks at the next row too.

    def tiling(most_words: int) -> RowTiling | None:
        across = _cut(words, most_words, halo=1, fewest=WORDS_BEFORE_THE_SEAM + 1)
        if not across or not (down := _cut(rows, MOST_THREADS // across.window, halo, fewest=1)):
            return None
        spanned = min(model.diagonals, down.owned + WORD_BITS * across.owned)
        bins = (spanned + WORD_BITS) * (model.diagonals > 1)
        is_whole = down.tiles == across.tiles == 1
        return RowTiling(down, across, MAX_STEPS if is_whole else steps, bins)

    options = filter(None, map(tiling, range(1, min(words, MOST_THREADS) + 1)))
    return min(
        (option for option in options if option.bins <= MOST_BINS),
        key=lambda option: (option.tiles * option.threads, option.tiles),
    )


def row_steps_per_launch(model: Model, tiling: RowTiling, lattices: int) -> int:
    cost = 1 if model.is_deterministic else _COST_OF_NOISE
    updates = lattices * tiling.tiles * tiling.threads * WORD_BITS * cost
    return max(1, min(MAX_UPDATES // updates, tiling.steps))


def _cut(length: int, most: int, halo: int, fewest: int) -> Cut | None:
    if length <= most:
        return Cut(length, length, length)
    if most - 2 * halo < fewest:
        return None
    owned = max(fewest, ceil_div(length, ceil_div(length, most - 2 * halo)))
    return Cut(length, owned + 2 * halo, owned)
