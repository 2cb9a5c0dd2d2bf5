"""Open boundaries, as work at the edges of a torus that has two more rows and two more columns.

Cars that leave drive into the first of the two, and are cleared away after the step. Before it, a
car is put into the second wherever an entrance has an event, and drives in if it finds room.
"""

from collections.abc import Callable, Iterator

from bml_backends.numba_cpu.rows.events import Noise, entrances_with_events
from bml_backends.numba_cpu.rows.layout import (
    BAND,
    EXITS,
    FREE_MOVES,
    H_CHANGE,
    IS_OWNED,
    MOVES,
    NUMBER,
    Bands,
)
from bml_backends.numba_cpu.rows.rule import StoredRow
from bml_backends.numba_cpu.tracing import BITS, LANES, H, Mutable, V, Value, loop, traced, when


@traced
def offer_cars(bands: Bands, noise: Noise, turns_left: Value, sums: Value) -> None:
    """For the step from `noise.time`. They count as having entered, until they are found waiting.

    `turns_left` is the steps that their species has after this one, up to the next sample.
    """
    is_down = noise.time & 1
    entrances = bands.inner_columns * is_down + bands.inner_rows * (is_down ^ 1)
    events_of = _draw_entrances(bands, noise, entrances)
    count = Mutable(bands.lanes[0].like(0))
    for _ in when(is_down.any()):
        for row, is_there in _rows_numbered(bands, bands.inner_rows + 1):
            for word in loop(is_down.like(0), bands.words):
                cars = (
                    events_of(row.zero.like(word)) & is_there & _first_cells(row, word, entrances)
                )
                row.word(word)[V] |= cars
                count.add(cars.popcount() & row.facts[IS_OWNED])
    for _ in when((is_down ^ 1).any()):
        events = Mutable(events_of(StoredRow(bands, bands.first).facts[NUMBER] >> 5))
        for stored in loop(bands.first, bands.end):
            number = (row := StoredRow(bands, stored)).facts[NUMBER]
            for _ in when((number & BITS - 1).below(1).any()):
                events.set(events_of(number >> 5))
            car = events.get() >> (number & BITS - 1) & 1 & number.below(entrances)
            row.word(row.last)[H] |= car << row.top
            count.add(car & row.facts[IS_OWNED])
    _count_change(sums, is_down, count.get().widened(), turns_left)
    sums[MOVES] -= count.get().widened()


@traced
def clear_margin(bands: Bands, h_turns_left: Value, v_turns_left: Value, sums: Value) -> None:
    """Remove the cars that have left, and those that could not enter."""
    zero = bands.lanes[0].like(0)
    gone, waiting = [Mutable(zero), Mutable(zero)], Mutable(zero)
    for stored in loop(bands.first, bands.end):
        row = StoredRow(bands, stored)
        for species in H, V:
            gone[species].add(_take(row, bands.inner_columns, species))
        gone[H].add(car := _take(row, bands.inner_columns + 1, H))
        waiting.add(car)
    for margin, kinds in enumerate([(H, V), (V,)]):
        for row, is_there in _rows_numbered(bands, bands.inner_rows + margin):
            for word in loop(row.last.like(0), bands.words):
                for species in kinds:
                    cars = row.word(word)[species] & is_there
                    row.word(word)[species] ^= cars
                    gone[species].add(count := cars.popcount() & row.facts[IS_OWNED])
                    waiting.add(count * margin)
    sums[MOVES] += waiting.get().widened()
    sums[EXITS] += (gone[H].get() + gone[V].get() - waiting.get()).widened()
    for species, turns_left in (H, h_turns_left), (V, v_turns_left):
        change = zero.widened() - gone[species].get().widened()
        _count_change(sums, turns_left.like(species), change, turns_left)


def _count_change(sums: Value, species: Value, change: Value, turns_left: Value) -> None:
    sums.moved(species + H_CHANGE)[0] += change
    sums[FREE_MOVES] += change * turns_left


def _draw_entrances(bands: Bands, noise: Noise, entrances: Value) -> Callable[[Value], Value]:
    """The lanes of a lattice share out its words. Return a way to look one up for each lane."""
    band: Value = bands.lanes[BAND]
    table: Value = noise.listed_cars
    for vector in loop(entrances.like(0), (entrances + 1 >> 5 >> bands.band_bits) + 1):
        table.moved(vector)[0] = entrances_with_events(noise, band + (vector << bands.band_bits))

    def events_of(word: Value) -> Value:
        vector = word >> bands.band_bits
        lane = band.lane_numbers() - band + word - (vector << bands.band_bits)
        return table.gather(vector * LANES + lane)

    return events_of


def _rows_numbered(bands: Bands, number: Value) -> Iterator[tuple[StoredRow, Value]]:
    """Make a loop over the stored rows that hold this row, with all ones in the lanes that do."""
    for stored in loop(bands.first, bands.end):
        row = StoredRow(bands, stored)
        for _ in when((is_there := (row.facts[NUMBER] ^ number).below(1)).any()):
            yield row, is_there


def _first_cells(row: StoredRow, word: Value, cells: Value) -> Value:
    """The bits of a word that lie among the first so many cells of its row."""
    bits = (cells - (word * BITS).minimum(cells)).minimum(word.like(BITS))
    return row.zero.like((word.like(1) << bits) - 1)


def _take(row: StoredRow, column: Value, species: int) -> Value:
    """Empty one cell. Return 1 if it held such a car and the row is owned."""
    cells, bit = row.word(column >> 5), column & BITS - 1
    car = cells[species] >> bit & 1
    cells[species] ^= car << bit
    return car & row.facts[IS_OWNED]
