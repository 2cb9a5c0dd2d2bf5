"""How the row kernels cut lattices into tiles, and deal the tiles to threads and blocks.

The words are those of bml_backends/row_words.py. A thread holds a patch, which is one word of each
of several consecutive rows. A team of threads holds a tile, and a block holds one team or more.

Each tile is stepped as a torus of its own. Where it is only a part of the lattice, that spoils its
edges, so it has a halo there which is discarded.

Without noise, the rule is the same after transposing a lattice, swapping its species and adding one
to the time. So a rectangle is stored whichever way round fills its patches better.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from bml.backend.counts import QUANTITIES, OpenCounts
from bml.model import Model
from bml_backends.cuda_common.gpu import WARP, WORD_BITS, ceil_div, whole_warps
from bml_backends.row_words import words_in

SHORT_PATCH, TALL_PATCH = 8, 16
"""The rows in a patch."""
MOST_THREADS = {SHORT_PATCH: 512, TALL_PATCH: 256}
MOST_SHARED_BYTES = 48 * 1024
MOST_STEPS = 2**12
"""Of a launch. A team counts its moves in 32 bits, and one team may have to do all the work."""

_STEPS_IN_HALO = 30
# Noise makes a step dear beside a launch, so there a narrower halo pays.
_NOISY_STEPS_IN_HALO = 8
_GOOD_FILL = 0.98
# Its samples and launches then fall between an H step and a V step, which costs an exchange.
_COST_OF_TRANSPOSING = 1.04


def most_threads_for(patch_rows: int, is_open: bool) -> int:
    """Open edges need more registers, and more shared memory, since no diagonals share a bin."""
    return MOST_THREADS[patch_rows] * 3 // 4 if is_open else MOST_THREADS[patch_rows]


class Cut(NamedTuple):
    """A ring of `length` items in `tiles`, each of which holds `window` and answers for `owned`.

    The last tile ends where the ring does, so the first may answer for fewer.
    """

    length: int
    window: int
    owned: int
    tiles: int


class Tiling(NamedTuple):
    patch_rows: int
    is_transposed: bool
    rows: Cut
    words: Cut
    columns: int
    diagonals: int
    """The length of their ring. With open edges, one empty diagonal keeps the two ends apart."""
    is_open: bool
    steps: int
    """The most that a launch may take."""

    @property
    def tiles(self) -> int:
        return self.rows.tiles * self.words.tiles

    @property
    def quantities(self) -> int:
        return len(OpenCounts._fields) if self.is_open else QUANTITIES

    @property
    def team_size(self) -> int:
        return ceil_div(self.rows.window, self.patch_rows) * self.words.window

    @property
    def bin_groups(self) -> int:
        """A team counts cars by counter-diagonal in a ring of bins, `patch_rows` to a group."""
        spanned = ceil_div(self.rows.window + WORD_BITS * self.words.window, self.patch_rows)
        period = math.lcm(self.diagonals, self.patch_rows) // self.patch_rows
        return min(spanned, period) if self.diagonals > 1 else 0

    def shared_bytes(self, teams: int) -> int:
        """Two patches for each thread, and the sums and the bins for each team, with padding."""
        of_threads = whole_warps(teams * self.team_size) * (2 * self.patch_rows + 4)
        of_a_team = self.quantities + self.bin_groups * (self.patch_rows + 1)
        return 4 * (of_threads + teams * of_a_team)

    def fill(self, teams: int) -> float:
        """The share of a block's threads that belong to a team."""
        return teams * self.team_size / whole_warps(teams * self.team_size)

    @property
    def teams(self) -> int:
        """The fewest to a block that fill its warps well."""
        most = min(WARP, most_threads_for(self.patch_rows, self.is_open) // self.team_size)
        fitting = (n for n in range(1, most + 1) if self.shared_bytes(n) <= MOST_SHARED_BYTES)
        return max(fitting, key=lambda teams: min(self.fill(teams), _GOOD_FILL), default=0)


@lru_cache
def best_tiling(model: Model, patch_rows: int) -> Tiling:
    """A single tile if one fits, and otherwise the tiling that takes the fewest threads."""

    def cost(tiling: Tiling) -> tuple[bool, float, int]:
        threads = tiling.tiles * tiling.team_size / tiling.fill(tiling.teams)
        return tiling.tiles > 1, threads * _COST_OF_TRANSPOSING**tiling.is_transposed, tiling.tiles

    ways = (False, True) if model.is_deterministic and not model.is_square else (False,)
    tilings = (tiling for way in ways for tiling in _tilings(model, patch_rows, way))
    return min((tiling for tiling in tilings if tiling.teams), key=cost)


def _tilings(model: Model, patch_rows: int, is_transposed: bool) -> Iterator[Tiling]:
    rows, columns = reversed(model.shape) if is_transposed else model.shape
    most_threads = most_threads_for(patch_rows, model.is_open)
    diagonals = model.diagonals + model.is_open
    if diagonals > 1:  # A bin has 16 bits for each species.
        on_a_diagonal = patch_rows * ceil_div(WORD_BITS, diagonals)
        most_threads = min(most_threads, (2**16 - 1) // on_a_diagonal)
    steps = _STEPS_IN_HALO if model.is_deterministic else _NOISY_STEPS_IN_HALO
    halo = steps // 2 + 1  # A measurement looks one row further.
    for most_words in range(1, min(words_in(columns), most_threads) + 1):
        across = _cut_words(columns, most_words)
        if across and (down := _cut_rows(rows, most_threads // across.window, patch_rows, halo)):
            most_steps = MOST_STEPS if down.tiles == across.tiles == 1 else steps
            yield Tiling(
                patch_rows,
                is_transposed,
                down,
                across,
                columns,
                diagonals,
                model.is_open,
                most_steps,
            )


def _cut_words(columns: int, most: int) -> Cut | None:
    """A row's last word may be too short for a halo, so it never is the only word of one.

    For that, a tile owns at least two words, and the first begins at least one before the row.
    """
    words = words_in(columns)
    if words <= most:
        return Cut(words, words, words, 1)
    tiles = ceil_div(words + bool(columns % WORD_BITS), most - 2) if most >= 4 else 0
    return Cut(words, most, most - 2, tiles) if tiles else None


def _cut_rows(rows: int, most_patches: int, patch_rows: int, halo: int) -> Cut | None:
    if rows <= most_patches * patch_rows:
        return Cut(rows, rows, rows, 1)
    if (most_owned := most_patches * patch_rows - 2 * halo) < 1:
        return None
    tiles = ceil_div(rows, most_owned)
    window = patch_rows * ceil_div(ceil_div(rows, tiles) + 2 * halo, patch_rows)
    return Cut(rows, window, window - 2 * halo, tiles)
