"""Generates the machine code of a `LogicPass`, one loop of bit operations over a lattice's rows."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from itertools import product

from bml.model.planes import BINARY_OPERATORS
from bml.model.program import AT, PLANE
from bml_backends.numba_cpu.bit_counts import BitCounts
from bml_backends.numba_cpu.rows.layout import BLOCK, IS_OWNED, NUMBER, Bands
from bml_backends.numba_cpu.rows.passes import LogicPass, WrapCountingPass
from bml_backends.numba_cpu.rows.stored_rows import Seams, StoredRow
from bml_backends.numba_cpu.tracing import BITS, Mutable, Value, loop, switch
from bml_backends.programs.rewriting import IN_USE

_MOST_NODES_IN_A_BLOCK = 32
_MOST_ADDED_AT_ONCE = 7


def block_of(logic: LogicPass, has_seams: bool) -> int:
    """Return the number of rows that a pass holds in registers at once."""
    return BLOCK if len(logic.nodes) <= _MOST_NODES_IN_A_BLOCK and not has_seams else 1


def run_pass(
    passes: Sequence[LogicPass],
    has_seams: bool,
    number: Value,
    bands: Bands,
    buffers: Value,
    moves: Value,
) -> None:
    """Emit code that runs pass `number` on rows `bands.first` to `bands.end`, in whole blocks.

    The moves in all but halo rows are added to `moves`. Without `has_seams`, each lane must hold
    whole rows, whose last word has a cell for each column of the longest shift.
    """
    for k in switch(number, range(len(passes))):
        total = Mutable(bands.facts[0].like(0))
        for front in loop(bands.first, bands.end, block_of(passes[k], has_seams)):
            if not isinstance(passes[k], WrapCountingPass):
                _RowBlock(passes[k], bands, front, buffers, has_seams).run(total)
                continue
            is_first = StoredRow(bands, front).facts[NUMBER].below(1)
            for has_first in switch(is_first.any(), (True, False)):
                block = _RowBlock(passes[k], bands, front, buffers, has_seams)
                block.run_counting_wraps(total, is_first if has_first else None)
        moves[0] += total.get().widened()


class _RowBlock:
    """Emits a pass's code for a few rows from `front` on. Earlier rows have negative indices."""

    def __init__(
        self, logic: LogicPass, bands: Bands, front: Value, buffers: Value, has_seams: bool
    ) -> None:
        self._logic, self._nodes, self._height = logic, logic.nodes, block_of(logic, has_seams)
        self._seams = Seams(bands) if has_seams else None
        self._rows = {k: StoredRow(bands, front + k) for k in range(-logic.lag, self._height)}
        self._row, self._buffers = self._rows[0], buffers
        rows = [(n, row) for n, count in logic.buffered.items() for row in range(-count, 0)]
        self._places = {(n, row - logic.lags[n]): place for place, (n, row) in enumerate(rows)}

        slots = [~by[0] for kind, _, by in logic.nodes if kind == PLANE and by[0] < 0]
        self._events = {(~x, k): row.events(x) for x in slots for k, row in self._rows.items()}
        # These are carried in registers from one word to the next.
        self._first = self._at_word(logic.read_ahead, front.like(0))
        self._next = {key: Mutable(value) for key, value in self._first.items()}
        behind = [inputs[0] for kind, inputs, by in logic.nodes if kind == AT and by[1] < 0]
        self._previous = {key: Mutable(x) for key, x in self._before_the_row(behind).items()}

    def _before_the_row(self, numbers: Sequence[int]) -> dict[tuple[int, int], Value]:
        """Evaluate nodes without shifts at the cells that precede each row's first word."""
        last = self._at_word(numbers, self._row.last)
        if not self._seams:
            spare = self._row.top.like(BITS - 1) - self._row.top
            return {key: value << spare for key, value in last.items()}
        second_last = self._at_word(numbers, self._row.last - 1)
        return {key: self._seams.preceding(second_last[key], last[key]) for key in last}

    def run(self, total: Mutable) -> None:
        logic, by_lag = self._logic, defaultdict[int, list[list[int]]](lambda: [[]])
        for n in logic.moves:
            groups = by_lag[logic.result_lags[n]]
            groups += [[]] * (len(groups[-1]) == _MOST_ADDED_AT_ONCE)
            groups[-1].append(n)
        sums = [
            (k - lag, group)
            for k in range(self._height)
            for lag, groups in by_lag.items()
            for group in groups
        ]
        per_iteration = max((len(group) for _, group in sums), default=1)
        counts = BitCounts(self._row.zero, len(sums), per_iteration)
        unroll = len(logic.nodes) <= _MOST_NODES_IN_A_BLOCK
        for word, words_left in self._row.words(counts, unroll, peeled=2 if self._seams else 1):
            self._open(word, words_left)
            for k in range(self._height):
                self._store(k)
                for index, (row, group) in enumerate(sums):
                    for n in group if row + logic.result_lags[group[0]] == k else ():
                        counts.add(self._value(n, row), index)
            self._close()
        for index, (row, _) in enumerate(sums):
            total.add(counts[index] & self._rows[row].facts[IS_OWNED])

    def run_counting_wraps(self, total: Mutable, is_first: Value | None) -> None:
        """Emit a `WrapCountingPass`. `is_first` masks the lanes that hold the lattice's row 0."""
        row, (h_leaving, v_arriving) = self._row, self._logic.moves
        counts = BitCounts(row.zero, sums=is_first is not None)
        for word, words_left in row.words(counts, unroll=is_first is None):
            self._open(word, words_left)
            self._store(0)
            if is_first is not None:
                counts.add(self._value(v_arriving, 0))
            if not words_left:
                wraps = (self._value(h_leaving, 0) >> row.top) * (row.top + (word * BITS + 1))
            self._close()
        if is_first is not None:
            wraps += counts[0] * (self._rows[-1].facts[NUMBER] + 1) & is_first
        total.add(wraps & row.facts[IS_OWNED])

    def _at_word(self, numbers: Sequence[int], word: Value) -> dict[tuple[int, int], Value]:
        """Evaluate nodes without shifts at one word of each row, leaving padding bits unmasked."""
        self._word, self._words_left, self._known = word, 1, dict[tuple[int, int], Value]()
        return {key: self._value(*key) for key in product(numbers, range(self._height))}

    def _open(self, word: Value, words_left: int) -> None:
        here = {key: carried.get() for key, carried in self._next.items()}
        if not words_left:  # Only now can the spare bits be cleared.
            self._ahead = self._first
            here = {key: x for key, x in here.items() if self._nodes[key[0]].operator == PLANE}
        else:
            self._ahead = self._at_word(self._logic.read_ahead, word + 1)
        self._word, self._words_left, self._known = word, words_left, here

    def _store(self, k: int) -> None:
        for plane, n in self._logic.stores.items():
            row = k - self._logic.result_lags[n]
            value = self._value(n, row)
            if (old := (PLANE, (), (plane,))) in self._nodes:
                self._value(self._nodes.index(old), row)  # Later rows may need it.
            self._rows[row].word(self._word)[plane] = value

    def _close(self) -> None:
        later = {
            place: self._value(n, row + self._height) for (n, row), place in self._places.items()
        }
        for place, value in later.items():
            self._buffer[place] = value
        for key, carried in self._previous.items():
            carried.set(self._value(*key))
        for key, carried in self._next.items():
            carried.set(self._ahead[key])

    @property
    def _buffer(self) -> Value:
        return self._buffers.moved(self._word * len(self._places))

    def _value(self, number: int, row: int) -> Value:
        """Return the value of node `number` at the current word of `row`, emitting it if new."""
        wanted = [(number, row)]  # A stack stands in for deep recursion.
        while wanted:
            if missing := [key for key in self._inputs(*wanted[-1]) if key not in self._known]:
                wanted += reversed(missing)
            elif (key := wanted.pop()) not in self._known:
                self._known[key] = self._work_out(*key)
        return self._known[number, row]

    def _inputs(self, number: int, row: int) -> list[tuple[int, int]]:
        if (number, row) in self._known or (number, row) in self._places:
            return []
        kind, inputs, numbers = self._nodes[number]
        return [(k, row + (numbers[0] if kind == AT else 0)) for k in inputs]

    def _work_out(self, number: int, row: int) -> Value:
        if (number, row) in self._places:
            return self._buffer[self._places[number, row]]
        (kind, _, numbers), keys = self._nodes[number], self._inputs(number, row)
        inputs = [self._known[key] for key in keys]
        if kind == PLANE and numbers[0] < 0:
            return self._events[numbers[0], row].moved(self._word)[0]
        if kind == PLANE:
            return self._rows[row].word(self._word)[numbers[0]]
        if kind == IN_USE:
            return ~self._row.zero if self._words_left else (self._seams or self._row).in_use
        if kind != AT:
            return ~inputs[0] if kind == "~" else reduce(BINARY_OPERATORS[kind], inputs)
        if (right := numbers[1]) > 0:
            return self._from_the_right(keys[0], right)
        return inputs[0].joined_left(self._previous[keys[0]].get(), -right) if right else inputs[0]

    def _from_the_right(self, key: tuple[int, int], cells: int) -> Value:
        """Shift a known word so that each cell holds the one `cells` columns to its right."""
        here, following, seams = self._known[key], self._ahead[key], self._seams
        if not seams and not self._words_left:
            return here >> cells | following << self._row.top - (cells - 1)
        if seams and self._words_left == 1:
            following = seams.filled(following, self._first[key])
        elif seams and not self._words_left:
            here, following = seams.filled(here, following), seams.left_over(following)
        return following.joined_left(here, BITS - cells)
