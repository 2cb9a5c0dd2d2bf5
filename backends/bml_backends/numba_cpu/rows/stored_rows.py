"""Generates the row engine's access to a stored row and its seams, and the filling of halos."""

from collections.abc import Iterator

from bml_backends.numba_cpu.bit_counts import BitCounts
from bml_backends.numba_cpu.rows import layout
from bml_backends.numba_cpu.rows.layout import FACTS, Bands
from bml_backends.numba_cpu.tracing import BITS, Value, loop, traced


class StoredRow:
    def __init__(self, bands: Bands, stored: Value) -> None:
        self._start: Value = bands.plane.moved(stored * bands.words * bands.planes)
        self._bands, self._stored = bands, stored
        self.facts: Value = bands.facts.moved(stored * FACTS)
        self.zero: Value = self.facts[0].like(0)
        self.top: Value = self.zero.like(bands.top)
        self.last: Value = bands.words - 1

    def word(self, word: Value | int) -> Value:
        """Return a pointer to this word of the row, where vector k belongs to plane k."""
        return self._start.moved(self.last.like(word) * self._bands.planes)

    def events(self, slot: int) -> Value:
        """Return a pointer to the first word of this row's sparse events."""
        events: Value = self._bands.events
        pitch, own = self._bands.words + 1, self._stored * self._bands.queues + (slot + 1)
        return events.moved(events.moved((own + 1) * pitch)[-1].widened().lane(0) * pitch)

    def words(
        self, counts: BitCounts, unroll: bool = False, peeled: int = 1
    ) -> Iterator[tuple[Value, int]]:
        """Emit a loop over the row's words, of which the last `peeled` get code of their own.

        Yield each word's index, and the number of words after it, which stops at `peeled`.
        """
        for word in counts.iterations(self.last - (peeled - 1), unroll):
            yield word, peeled
        for words_left in reversed(range(peeled)):
            yield self.last - words_left, words_left

    @property
    def in_use(self) -> Value:
        """A mask of the bits that hold cells in the row's last word."""
        return ~(self.zero.like(-2) << self.top)


class Seams:
    """Joins the end of each stretch to the beginning of the next, which may be the same one.

    The last word of a stretch has from 0 to 32 cells, so a shift may reach right across it.
    """

    def __init__(self, bands: Bands) -> None:
        self._lanes: Value = bands.lanes
        self._cells: Value = self._lanes[layout.LAST_CELLS]
        self.in_use: Value = self._lanes[layout.LAST_IN_USE]
        self._spare: Value = self._cells.like(BITS) - self._cells & BITS - 1

    def filled(self, last: Value, first: Value) -> Value:
        """Return the `last` word, filled up from the `first` word of the next stretch."""
        return last & self.in_use | self._of_next(first) << (self._cells & BITS - 1) & ~self.in_use

    def left_over(self, first: Value) -> Value:
        """Return the cells of the next stretch's `first` word for which `filled` has no room."""
        return self._of_next(first) >> self._spare

    def preceding(self, second_last: Value, last: Value) -> Value:
        """Return the last 32 cells of the previous stretch, from the last two words of each."""
        is_empty = self._cells.below(1)
        own = last.joined_left(second_last, self._spare) & ~is_empty | second_last & is_empty
        return own.permute(self._lanes[layout.PREVIOUS_STRETCH])

    def _of_next(self, word: Value) -> Value:
        return word.permute(self._lanes[layout.NEXT_STRETCH])


@traced
def fill_halos(bands: Bands, planes: Value, depth: Value) -> None:
    """Copy `depth` rows of the neighbouring bands above and below each lane's band of rows."""
    is_long = bands.lanes[layout.IS_LONG]
    next_band, previous_band = bands.lanes[layout.NEXT_BAND], bands.lanes[layout.PREVIOUS_BAND]
    pitch = bands.words * bands.planes

    def vectors(*rows: Value) -> Iterator[list[Value]]:
        for plane in loop(depth.like(0), planes):
            for vector in loop(plane, pitch, bands.planes):
                yield [bands.plane.moved(pitch * row + vector) for row in rows]

    def by_length(long: Value, short: Value) -> Value:
        shifted: Value = long & is_long | short & ~is_long
        return shifted

    # A short band's halo begins a row sooner.
    for last, first in vectors(bands.end - 1, bands.first):
        last[0] = by_length(last[0], first[0].permute(next_band))
    for k in loop(depth.like(0), depth):  # Outwards, so a band may be shorter than `depth`.
        for below, top, above, bottom in vectors(
            bands.end + k, bands.first + k, bands.first - 1 - k, bands.end - 2 - k
        ):
            below[0] = by_length(*(x[0].permute(next_band) for x in (top, top.moved(pitch))))
            above[0] = by_length(bottom.moved(pitch)[0], bottom[0]).permute(previous_band)
