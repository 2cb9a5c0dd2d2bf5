"""The rule on bands of rows. Each function adds the moves of the owned rows to `moves`."""

from collections.abc import Iterator
from operator import or_

from bml_backends.numba_cpu.rows import layout
from bml_backends.numba_cpu.rows.layout import BLOCK, FACTS, IS_OWNED, Bands, Chunk
from bml_backends.numba_cpu.tracing import (
    BITS,
    BitCounts,
    H,
    Mutable,
    V,
    Value,
    loop,
    switch,
    traced,
)


class StoredRow:
    def __init__(self, bands: Bands, stored: Value) -> None:
        self._start: Value = bands.plane.moved(stored * bands.words * 2)
        self.facts: Value = bands.facts.moved(stored * FACTS)
        self.zero: Value = self.facts[0].like(0)
        self.top: Value = self.zero.like(bands.top)
        self.last: Value = bands.words - 1

    def word(self, word: Value) -> Value:
        """A pointer to its H cars and its V cars."""
        return self._start.moved(word * 2)

    def cars(self, word: Value | int) -> list[Value]:
        cells = self.word(self.last.like(word))
        return [cells[H], cells[V]]

    def words(self, counts: BitCounts | None = None) -> Iterator[tuple[Value, bool]]:
        """Make a loop over the words. The last, which is marked True, gets code of its own."""
        for word in counts.turns(self.last) if counts else loop(self.last.like(0), self.last):
            yield word, False
        yield self.last, True

    def to_the_right(self, here: Value, following: Value, is_last: bool) -> Value:
        """Give each cell its right neighbour's bit. After the last word follows the first."""
        if is_last:
            return here >> 1 | following << self.top
        return following.joined_left(here, BITS - 1)

    def in_use(self, last_word: Value) -> Value:
        return last_word & ~(self.zero.like(-2) << self.top)

    def owned(self, counts: Value) -> Value:
        return (counts & self.facts[IS_OWNED]).widened()


class _RowInFlight:
    """What a double step carries from one word of a row to the next."""

    def __init__(self, row: StoredRow) -> None:
        h, v = row.cars(0)
        self.row, self.at_start = row, h | v
        self.h, self.v, self.occupied = Mutable(h), Mutable(v), Mutable(h | v)
        self.left = Mutable((row.cars(row.last)[H] >> row.top & ~self.at_start) << BITS - 1)

    def h_step(self, word: Value, is_last: bool) -> tuple[Value, Value, Value]:
        """Return the word's new H cars, those of them that have arrived, and its V cars."""
        h, v, occupied, following = self.h.get(), self.v.get(), self.occupied.get(), self.at_start
        if not is_last:
            next_h, next_v = self.row.cars(word + 1)
            self.h.set(next_h)
            self.v.set(next_v)
            self.occupied.set(following := next_h | next_v)
        leaving = h & ~self.row.to_the_right(occupied, following, is_last)
        arrived = leaving.joined_left(self.left.get(), 1)
        arrived = self.row.in_use(arrived) if is_last else arrived
        self.left.set(leaving)
        return h ^ leaving | arrived, arrived, v


@traced
def double_step(bands: Bands, first: Value, end: Value, pending: Value, moves: Value) -> None:
    """Without noise, on whole blocks of rows from `first` until they reach `end`.

    The V cars of a block's last row depend on the next block, which finishes them. Until then,
    those that have arrived there wait in `pending`.
    """
    total = Mutable(bands.lanes[0].like(0))
    for stored in loop(first, end, BLOCK):
        _step_block(bands, stored, pending, total)
    moves[0] += total.get().widened()


def _step_block(bands: Bands, first: Value, pending: Value, moves: Mutable) -> None:
    above = StoredRow(bands, first - 1)
    rows = [_RowInFlight(StoredRow(bands, first + k)) for k in range(BLOCK)]
    counts = BitCounts(above.zero, BLOCK)
    for word, is_last in above.words(counts):
        upper = above.word(word)
        upper_v, came = upper[V], pending.moved(word)[0]
        for k, each in enumerate(rows):
            h, arrived, v = each.h_step(word, is_last)
            going_down = upper_v & ~(h | v)
            cells = each.row.word(word)
            cells[H], upper[V] = h, upper_v ^ going_down | came
            counts.add(arrived | going_down, k)
            upper, upper_v, came = cells, v, going_down
        pending.moved(word)[0] = came
    for k, each in enumerate(rows):
        moves.add(counts[k] & each.row.facts[IS_OWNED])


@traced
def find_movers(bands: Bands, chunk: Chunk, is_down: Value) -> None:
    """Note the cars that could take a single step, and those that would without noise."""
    for species in switch(is_down, (H, V)):
        for stored in loop(chunk.first, chunk.end):
            row, below = StoredRow(bands, stored), StoredRow(bands, stored + 1)
            for word, is_last in row.words():
                h, v = cars = row.cars(word)
                if species == V:
                    ahead = or_(*below.cars(word))
                else:
                    ahead = or_(*row.cars(0 if is_last else word + 1))
                    ahead = row.to_the_right(h | v, ahead, is_last)
                chunk.unblocked.moved(chunk.vector(stored, word))[0] = (h | v) & ~ahead
                chunk.movers.moved(chunk.vector(stored, word))[0] = cars[species] & ~ahead


@traced
def move_right(bands: Bands, chunk: Chunk, moves: Value) -> None:
    """Finish the step from an even time."""
    for stored in loop(chunk.first, chunk.end):
        row = StoredRow(bands, stored)
        left, count = [Mutable(row.zero), Mutable(row.zero)], Mutable(row.zero)
        for word in loop(stored.like(0), bands.words):
            leaving = chunk.movers.moved(chunk.vector(stored, word))[0]
            count.add(leaving.popcount())
            for species, cars in enumerate(row.cars(word)):
                going = cars & leaving
                row.word(word)[species] = cars ^ going | going.joined_left(left[species].get(), 1)
                left[species].set(going)
        for species in H, V:
            row.word(row.last)[species] = row.in_use(row.cars(row.last)[species])
            row.word(stored.like(0))[species] |= left[species].get() >> row.top
        moves[0] += row.owned(count.get())


@traced
def move_down(bands: Bands, chunk: Chunk, pending: Value, moves: Value) -> None:
    """Finish the step from an odd time. Cars on their way to the next row wait in `pending`."""
    for stored in loop(chunk.first, chunk.end):
        row = StoredRow(bands, stored)
        count = Mutable(row.zero)
        for word in loop(stored.like(0), bands.words):
            leaving, came = (
                chunk.movers.moved(chunk.vector(stored, word))[0],
                pending.moved(word * 2),
            )
            count.add(leaving.popcount())
            for species, cars in enumerate(row.cars(word)):
                row.word(word)[species] = cars & ~leaving | came[species]
                came[species] = cars & leaving
        moves[0] += row.owned(count.get())


@traced
def fill_halos(bands: Bands, depth: Value) -> None:
    """Copy `depth` rows to each side of every band. No band is shorter than that."""
    is_long = bands.lanes[layout.IS_LONG]
    next_band, previous_band = bands.lanes[layout.NEXT_BAND], bands.lanes[layout.PREVIOUS_BAND]
    pitch = bands.words * 2
    for vector in loop(depth.like(0), pitch):
        start, end = (
            bands.plane.moved(pitch * row + vector) for row in (bands.first, bands.end - 1)
        )
        # A short band's halo begins a row sooner.
        earlier = Mutable(start[0].permute(next_band))
        end[0] = end[0] & is_long | earlier.get() & ~is_long
        for k in loop(depth.like(1), depth + 1):
            later = start.moved(pitch * k)[0].permute(next_band)
            end.moved(pitch * k)[0] = earlier.get() & is_long | later & ~is_long
            earlier.set(later)
            up = pitch * (k.like(0) - k)
            last = end.moved(up + pitch)[0] & is_long | end.moved(up)[0] & ~is_long
            start.moved(up)[0] = last.permute(previous_band)
