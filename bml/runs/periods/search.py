"""Proposes candidate periods by comparing a few extra measurements, which are called probes.

Periods are multiples of a unit, which is two steps under the paper's rule. A search probes every
`stride`-th unit, and then each of its last `stride` units. Each lag up to two thirds of the time so
far is then the distance between one probe of each kind.

The last search ends with the run, and alone decides which periods are found. Earlier searches only
let a long run jump sooner: whatever they find, the last search would have found too.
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
from bml.model.model import has_free_flow, period_unit
from bml.runs.schedule import Schedule

_SHORTEST_RUN, _EARLIEST_END, _WORTHWHILE_JUMP = 2, 8, 192
"""In cycles: the shortest run searched, the earliest end of a search, and the shortest jump."""
_COMPARISONS_AT_ONCE = 2**22


class SearchWindow(NamedTuple):
    end: int
    longest: int
    """The longest period that the search proposes, in multiples of `unit` steps."""
    unit: int = 2
    needs_moves: bool = True
    """Whether a period must contain moves. This is set where jams are detected separately."""

    @property
    def stride(self) -> int:
        return math.isqrt(2 * self.longest)

    @property
    def strides(self) -> int:
        return 2 * self.longest // self.stride

    @property
    def begin(self) -> int:
        return self.end - self.unit * (self.stride * (self.strides + 1) - 1)

    @property
    def most_lags(self) -> int:
        """The most candidate periods to try one by one. With more, hashing lattices is faster."""
        return 2 * self.stride

    def probe_times(self) -> Ints:
        sparse = self.begin + self.unit * self.stride * np.arange(self.strides)
        return np.concatenate([sparse, self.end + self.unit * np.arange(1 - self.stride, 1)])


def search_windows(model: Model, schedule: Schedule) -> list[SearchWindow]:
    def ending_after(steps: int) -> SearchWindow:
        end = schedule.start_time + steps - steps % unit
        return SearchWindow(end, steps // (3 * unit), unit, has_free_flow(model))

    unit = period_unit(model)
    may_repeat = model.is_deterministic or model.rule  # A rule's events may cease to matter.
    if not may_repeat or schedule.steps < max(3 * unit, _SHORTEST_RUN * model.cycle):
        return []
    windows, steps = [ending_after(schedule.steps)], schedule.steps
    while (steps := steps // 4) >= max(3 * unit, _EARLIEST_END * model.cycle):
        is_worthwhile = schedule.steps - steps >= _WORTHWHILE_JUMP * model.cycle
        if is_worthwhile and (window := ending_after(steps)).end < windows[0].begin:
            windows.insert(0, window)
    return windows


class PeriodSearch:
    """Takes the extra measurements (probes) of a batch, and proposes periods from them."""

    def __init__(self, model: Model, schedule: Schedule, time: int) -> None:
        """Plan the search windows that end after `time`, when the batch was last measured."""
        self.windows = deque(w for w in search_windows(model, schedule) if w.end > time)
        self._members = self._times = np.zeros(0, np.int64)
        self._table = zero_counts(0, 0)
        """The counts by [count, lattice, probe]. The next probe's column gathers moves so far."""
        self._taken = 0

    def is_probed(self, time: int) -> bool:
        return bool(self.windows) and time >= self.windows[0].begin

    @property
    def so_far(self) -> Ints:
        """The probes taken so far for a batch of one lattice, in the form that `restore` takes."""
        return self._table[:, :1, : self._taken + 1].reshape(QUANTITIES, -1).copy()

    def restore(self, so_far: Ints, time: int) -> None:
        if not so_far.size and self.is_probed(time):  # An earlier release made no such search.
            self.windows.popleft()
        elif so_far.size:
            self._open(np.arange(1))
            self._table[:, 0, : so_far.shape[1]], self._taken = so_far, so_far.shape[1] - 1

    def record(
        self, record_at: Callable[[Ints], AnyCounts], members: Ints, now: int, times: Ints
    ) -> AnyCounts:
        """Return the counts at `times`, and store any probes that are due on the way.

        `times` must not pass the end of the current search window.
        """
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
        """End the window. Return the indices into `members` that seem periodic, and their periods.

        Each lattice gets an ascending list of candidates in steps, which may have been cut short if
        it is longer than `most_lags`.
        """
        window = self.windows.popleft()
        table = self._table[:, self._members.searchsorted(members), :-1]
        self._times, self._table, self._taken = self._times[:0], zero_counts(0, 0), 0
        places, lags = _Probes(window, Counts(*table)).likely_lags()
        firsts, steps = np.flatnonzero(np.diff(places, prepend=-1)), (window.unit * lags).tolist()
        return places[firsts], [steps[a:b] for a, b in pairwise([*firsts.tolist(), len(steps)])]

    def _open(self, members: Ints) -> None:
        self._members, self._times = members, self.windows[0].probe_times()
        self._table = zero_counts(len(members), len(self._times) + 1)


class _Probes:
    """Compares the measurements of one search window to find lags, in units of `window.unit`."""

    def __init__(self, window: SearchWindow, probes: Counts) -> None:
        self._window = window
        self._signatures = (probes.d_parallel * 0x9E3779B1 + probes.d_perp).astype(np.uint32)
        self._moves = probes.moves.cumsum(axis=1)

    def likely_lags(self) -> tuple[Ints, Ints]:
        """Return the lattice indices and lags at which measurements repeat, sorted by lattice."""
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
        """Keep the (lattice, lag) pairs that also repeat at multiples of the lag, as two rows.

        Over each multiple that is tested, the moves must be in proportion.
        """
        window = self._window
        kept = (lags > 0) & (lags <= window.longest)
        for is_twice in True, False:
            places, lags = places[kept], lags[kept]
            multiple = 2 if is_twice else (2 * window.longest - window.stride) // lags
            (_, moves), (alike, more) = (
                self._across(places, lags),
                self._across(places, multiple * lags),
            )
            kept = alike & (moves >= window.needs_moves) & (more == multiple * moves)
        return np.array([places, lags])[:, kept]

    def _across(self, places: Ints, lags: Ints) -> tuple[Flags, Ints]:
        """Return whether two measurements one lag apart match, and the moves between them."""
        strides = lags // self._window.stride
        middle = places * self._moves.shape[1] + self._window.strides
        early, late = middle - strides, middle + lags - strides * self._window.stride
        alike = self._signatures.take(early) == self._signatures.take(late)
        return alike, self._moves.take(late) - self._moves.take(early)
