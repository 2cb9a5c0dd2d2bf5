"""Proposes periods from a few extra measurements, without touching a kernel.

A search ends with `stride` consecutive double steps, and before those it probes every `stride`-th.
Each lag up to two thirds of the time so far is then the distance between one probe of each kind.

The last search ends with the run, and alone decides which periods are found. The earlier ones only
let a long run jump sooner: whatever they find, the last one would have found too.
"""

import math
from collections import deque
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Flags, Ints
from bml.backend.counts import IS_SUMMED, QUANTITIES, AnyCounts, Counts, thinned, zero_counts
from bml.model import Model
from bml.runs.schedule import Schedule

_SHORTEST_RUN, _EARLIEST_END, _WORTHWHILE_JUMP = 2, 8, 192
"""In cycles."""
_COMPARISONS_AT_ONCE = 2**22


class SearchWindow(NamedTuple):
    end: int
    longest: int
    """The longest period that it proposes, in double steps."""

    @property
    def stride(self) -> int:
        return math.isqrt(2 * self.longest)

    @property
    def strides(self) -> int:
        return 2 * self.longest // self.stride

    @property
    def begin(self) -> int:
        return self.end - 2 * (self.stride * (self.strides + 1) - 1)

    @property
    def most_lags(self) -> int:
        """Trying more of them one by one would be slower than a second search, on the lattices."""
        return 2 * self.stride

    def probe_times(self) -> Ints:
        sparse = self.begin + 2 * self.stride * np.arange(self.strides)
        return np.concatenate([sparse, self.end + 2 * np.arange(1 - self.stride, 1)])


def search_windows(model: Model, schedule: Schedule) -> list[SearchWindow]:
    def ending_after(steps: int) -> SearchWindow:
        return SearchWindow(schedule.start_time + steps - steps % 2, steps // 6)

    if not model.is_deterministic or schedule.steps < max(6, _SHORTEST_RUN * model.cycle):
        return []
    windows, steps = [ending_after(schedule.steps)], schedule.steps
    while (steps := steps // 4) >= _EARLIEST_END * model.cycle:
        is_worthwhile = schedule.steps - steps >= _WORTHWHILE_JUMP * model.cycle
        if is_worthwhile and (window := ending_after(steps)).end < windows[0].begin:
            windows.insert(0, window)
    return windows


class PeriodSearch:
    """Follows a batch, whose lattices are numbered as they were at the start."""

    def __init__(self, model: Model, schedule: Schedule, time: int) -> None:
        """`time` is the last at which the batch has been measured."""
        self.windows = deque(w for w in search_windows(model, schedule) if w.end > time)
        self._members = self._times = np.zeros(0, np.int64)
        self._table = zero_counts(0, 0)
        """The `Counts` of each probe. Sums since the last one gather in the next column."""
        self._taken = 0

    def is_probed(self, time: int) -> bool:
        return bool(self.windows) and time >= self.windows[0].begin

    @property
    def so_far(self) -> Ints:
        """For a batch of one lattice, what `restore` needs."""
        return self._table[:, :1, : self._taken + 1].reshape(QUANTITIES, -1).copy()

    def restore(self, so_far: Ints) -> None:
        if so_far.size:
            self._open(np.arange(1))
            self._table[:, 0, : so_far.shape[1]], self._taken = so_far, so_far.shape[1] - 1

    def record(
        self, record_at: Callable[[Ints], AnyCounts], members: Ints, now: int, times: Ints
    ) -> AnyCounts:
        """Measure a batch at `times`, which do not pass the window's end, and probe on the way."""
        if not self.is_probed(times[-1]):
            return record_at(times - now)
        if not len(self._times):
            self._open(members)
        probes = self._times[self._taken : self._times.searchsorted(times[-1], side="right")]
        stops = times
        if len(extra := probes[times[times.searchsorted(probes)] != probes]):
            stops = np.sort(np.concatenate([times, extra]))
        counts = record_at(stops - now)

        has_all = len(members) == len(self._members)
        rows = slice(None) if has_all else self._members.searchsorted(members)
        at = stops.searchsorted(probes)
        if not len(probes) or probes[-1] < stops[-1]:
            at = np.append(at, len(stops) - 1)
        columns = slice(self._taken, self._taken + len(at))
        for table, found, is_summed in zip(
            self._table, thinned(counts, at), IS_SUMMED, strict=True
        ):
            table[rows, columns] = table[rows, columns] + found if is_summed else found
        self._taken += len(probes)
        return thinned(counts, stops.searchsorted(times))

    def close_window(self, members: Ints) -> tuple[Ints, list[list[int]]]:
        """Return the places in `members` that seem periodic, and for each its likely periods.

        These are in steps, and ascend. A list longer than `most_lags` has been cut short.
        """
        window = self.windows.popleft()
        table = self._table[:, self._members.searchsorted(members), :-1]
        self._times, self._table, self._taken = self._times[:0], zero_counts(0, 0), 0
        places, lags = _Probes(window, Counts(*table)).likely_lags()
        firsts, steps = np.flatnonzero(np.diff(places, prepend=-1)), (2 * lags).tolist()
        return places[firsts], [steps[a:b] for a, b in pairwise([*firsts.tolist(), len(steps)])]

    def _open(self, members: Ints) -> None:
        self._members, self._times = members, self.windows[0].probe_times()
        self._table = zero_counts(len(members), len(self._times) + 1)


class _Probes:
    """Lags are in double steps here."""

    def __init__(self, window: SearchWindow, probes: Counts) -> None:
        self._window = window
        self._signatures = (probes.d_parallel * 0x9E3779B1 + probes.d_perp).astype(np.uint32)
        self._moves = probes.moves.cumsum(axis=1)

    def likely_lags(self) -> tuple[Ints, Ints]:
        """Return pairs of a lattice and a lag, sorted."""
        window, count = self._window, len(self._signatures)
        late = self._signatures[:, np.newaxis, window.strides :]
        early = self._signatures[:, window.strides :: -1, np.newaxis]
        early = early[:, : window.longest // window.stride + 1]
        at_once = max(1, _COMPARISONS_AT_ONCE // late.size)
        found, held = [], np.zeros(count, np.int64)
        for first in range(0, early.shape[1], at_once):
            alike = early[:, first : first + at_once] == late
            places, lags = np.divmod(np.flatnonzero(alike), alike[0].size)
            pairs = self._repeating(places, lags + first * window.stride)
            rank = held[pairs[0]] + np.arange(pairs.shape[1]) - pairs[0].searchsorted(pairs[0])
            found.append(pairs[:, rank <= window.most_lags])
            held += np.bincount(pairs[0], minlength=count)
        places, lags = np.concatenate(found, axis=1)
        order = np.argsort(places, kind="stable")
        return places[order], lags[order]

    def _repeating(self, places: Ints, lags: Ints) -> Ints:
        """Stack the pairs whose lag's multiples match too, with as many times the moves."""
        window = self._window
        kept = (lags > 0) & (lags <= window.longest)
        for is_twice in True, False:
            places, lags = places[kept], lags[kept]
            multiple = 2 if is_twice else (2 * window.longest - window.stride) // lags
            (_, moves), (alike, more) = (
                self._across(places, lags),
                self._across(places, multiple * lags),
            )
            kept = alike & (moves > 0) & (more == multiple * moves)
        return np.array([places, lags])[:, kept]

    def _across(self, places: Ints, lags: Ints) -> tuple[Flags, Ints]:
        """Whether the two probes that are a lag apart match, and the moves between them."""
        strides = lags // self._window.stride
        middle = places * self._moves.shape[1] + self._window.strides
        early, late = middle - strides, middle + lags - strides * self._window.stride
        alike = self._signatures.take(early) == self._signatures.take(late)
        return alike, self._moves.take(late) - self._moves.take(early)
