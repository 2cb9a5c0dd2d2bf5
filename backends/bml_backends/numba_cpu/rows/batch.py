"""Takes the row engine's groups through time."""

import numpy as np

from bml._util.arrays import Cells, Ints
from bml._util.jit import expanded, kernel
from bml.backend.contract import Counts, Start
from bml.model.noise import Words, noise_keys, threshold
from bml_backends.numba_cpu.rows import layout, measuring, rule
from bml_backends.numba_cpu.rows.events import Noise
from bml_backends.numba_cpu.rows.layout import BLOCK, Bands, RowPlanes
from bml_backends.numba_cpu.simd import Pointer, pointer_to
from bml_backends.numba_cpu.tracing import BITS, LANES
from bml_backends.row_words import cars_in, coprime_d_perp, pack_rows, unpack_rows
from bml_backends.slotted import SlottedBatch

_WORTH_ARRANGING = 0.9
"""Dropped lattices are still stepped until leaving them out would cut the work to this share."""


class CpuRowBatch(SlottedBatch):
    _cost: int

    def __init__(self, start: Start, cache_bytes: int) -> None:
        self._model, self._time, self._cache_bytes = start.model, start.time, cache_bytes
        self._keys = np.zeros((len(start.instances), 2), np.uint32)
        if not start.model.is_deterministic:
            self._keys = noise_keys(start.seed, start.instances)
        self._arrange(words := pack_rows(start.lattices()))
        self.cars = cars_in(words)

    def record_at(self, steps: Ints) -> Counts:
        banding, groups = self._stored.banding, len(self._stored.planes)
        totals = np.zeros((3, groups * LANES // banding.bands, len(steps)), np.int64)
        below = threshold(self._model.turn), threshold(self._model.skip)
        _record(self._stored, self._time, self._time + steps, below, totals)
        self._time += int(steps[-1])
        counts = Counts(*totals.take(self._slots, axis=1))
        if banding.diagonals == 1:
            counts.d_perp[:] = coprime_d_perp(self.cars)
        return counts

    def keep(self, indices: Ints) -> None:
        self._slots, self._keys = self._slots[indices], self._keys[indices]
        self.cars = self.cars[:, indices]
        best = layout.best_banding(self._model, len(indices), self._cache_bytes)
        if best.cost(len(indices)) <= _WORTH_ARRANGING * self._cost:
            self._arrange(layout.gather(self._stored, self._slots))

    def some_lattices(self, indices: Ints) -> Cells:
        return unpack_rows(layout.gather(self._stored, self._slots[indices]), self._model.shape[1])

    def _arrange(self, words: Words) -> None:
        banding = layout.best_banding(self._model, len(words), self._cache_bytes)
        self._stored = layout.arrange(banding, words, self._keys)
        self._slots, self._cost = np.arange(len(words)), banding.cost(len(words))


@kernel
def _record(
    stored: RowPlanes, start: int, times: Ints, below: tuple[int, int], totals: Ints
) -> None:
    """Add to `totals[quantity, slot, sample]`, leaving out d_perp if there is one diagonal."""
    banding, first = stored.banding, stored.banding.depth + 1
    end, per_group = first + banding.longest, LANES // banding.bands
    pending = np.zeros((banding.depth, banding.words, LANES), np.uint32)
    pairs, moves = np.zeros(LANES, np.int64), np.zeros(LANES, np.int64)
    places = banding.words + banding.longest // BITS + 2
    skewed = np.zeros((2, places, measuring.FIELDS, LANES), np.uint32)
    on_diagonal = np.zeros((2, banding.diagonals), np.int64)
    for group in range(len(stored.planes)):
        plane, facts = pointer_to(stored.planes[group]), pointer_to(stored.facts)
        bands = Bands(plane, facts, banding.words, (banding.columns - 1) % BITS, first, end)
        time, keys = start, pointer_to(stored.round_keys[group])
        for sample in range(len(times)):
            while time < times[sample]:
                noise = Noise(keys, time, below[0], below[1])
                time += _step(bands, noise, times[sample] - time, pending, pointer_to(moves))
            rule.fill_halos(bands, 1)
            measuring.count_pairs(bands, pointer_to(pairs))
            for lane in range(LANES):
                slot = group * per_group + lane // banding.bands
                totals[0, slot, sample] += pairs[lane]
                totals[2, slot, sample] += moves[lane]
                pairs[lane] = moves[lane] = 0
            if banding.diagonals > 1:
                _count_by_place(bands, skewed)
                for place in range(per_group):
                    overlap = measuring.d_perp(stored, skewed, place, time % 2, on_diagonal)
                    totals[1, group * per_group + place, sample] = overlap


@expanded
def _step(bands: Bands, noise: Noise, most: int, pending: Words, moves: Pointer) -> int:
    """Take up to `most` steps, and return how many that were."""
    depth = min(len(pending), most // 2)
    if noise.time % 2:
        rule.fill_halos(bands, 1)
        rule.step_down(bands, noise, moves)
    elif noise.turn_below or noise.skip_below or not depth:
        rule.step_right(bands, noise, moves)
    else:
        # Each double step follows a block behind the one before, over a row less at each end.
        rule.fill_halos(bands, depth)
        for front in range(bands.first - depth, bands.end + depth * BLOCK, BLOCK):
            for stage in range(depth):
                row, spare = front - stage * (BLOCK - 1), depth - stage
                if bands.first - spare <= row < bands.end + spare:
                    rule.double_step(bands, row, pointer_to(pending[stage]), moves)
        return 2 * depth
    return 1


@expanded
def _count_by_place(bands: Bands, skewed: Words) -> None:
    skewed.fill(0)
    for species in range(2):
        for row in range(bands.first, bands.end, BITS):
            counts = pointer_to(skewed[species, (row - bands.first) // BITS])
            measuring.count_skewed(bands, species, row, min(row + BITS, bands.end), counts)
