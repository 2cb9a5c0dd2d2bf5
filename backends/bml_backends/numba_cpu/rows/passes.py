"""Splits each step of a program into passes, each of which updates the rows once, in place.

What one pass hands to a later one is kept in further planes, after those of the rule.
"""

from functools import cached_property
from typing import NamedTuple

from bml.model.packing import WORD_BITS
from bml.model.program import AT, PLANE, SAMPLE, Node, Recorder, Step
from bml_backends.programs.kernel_code import KernelCode
from bml_backends.programs.rewriting import IN_USE, rewritten, with_clean_words, with_short_shifts


class Drawing(NamedTuple):
    """A pass that copies the cells of plane `source` that have a random event to plane `target`."""

    source: int
    target: int
    slot: int


class LogicPass:
    """A pass of bit operations down the rows, with the schedule for computing its nodes.

    The row being read is the front. A node is computed some rows behind the front (its lag), when
    its first user needs it, and later users read it from a buffer. A sideways shift is done at the
    front, and applies only to a node that depends on a single cell.
    """

    def __init__(self, nodes: tuple[Node, ...], stores: dict[int, int], moves: tuple[int, ...]):
        self.nodes, self.stores, self.moves = nodes, stores, moves
        """The operations, the node to store in each plane, and the nodes whose bits are moves."""
        below, above = list[int](), list[int]()
        for operator, inputs, numbers in nodes:
            down = numbers[0] if operator == AT else 0
            below.append(max((below[k] for k in inputs), default=0) + down)
            above.append(max((above[k] for k in inputs), default=0) - down)
        self.result_lags = {n: max(0, below[n]) for n in (*stores.values(), *moves)}
        self.lag = max(self.result_lags.values(), default=0)
        """The number of rows below a result that the pass must read to compute it."""
        self.lead = max([0, *(above[n] for n in self.result_lags)])
        """The number of rows above a result that the pass must read to compute it."""
        self.lags, self.buffered = self._schedule()

    def __repr__(self) -> str:
        return repr((self.nodes, self.stores, self.moves))

    @cached_property
    def read_ahead(self) -> list[int]:
        """The nodes that a shift also needs in the next word of the row, and all their inputs."""
        found: set[int] = set()
        for number, (operator, inputs, numbers) in reversed(list(enumerate(self.nodes))):
            if number in found or (operator == AT and numbers[1] > 0):
                found.update(inputs)
        return sorted(found)

    def _schedule(self) -> tuple[dict[int, int], dict[int, int]]:
        """Return by how many rows each node trails the row being read, and the rows to buffer."""
        wanted = {n: {lag} for n, lag in self.result_lags.items()}
        lags, buffered = {}, {}
        for number, (operator, inputs, numbers) in reversed(list(enumerate(self.nodes))):
            if operator == AT and numbers[0]:
                wanted.setdefault(inputs[0], set()).update(x - numbers[0] for x in wanted[number])
            elif operator != IN_USE:
                lags[number] = lag = 0 if operator == AT else min(wanted[number])
                if operator == PLANE:  # It can be read again until it is overwritten.
                    lags[number] = self.result_lags.get(self.stores.get(numbers[0], -1), self.lag)
                for each in inputs:
                    wanted.setdefault(each, set()).add(lag)
                if (rows := max(wanted[number]) - lags[number]) > 0:
                    buffered[number] = rows
        return lags, buffered


class WrapCountingPass(LogicPass):
    """A double step of the standard rule that counts only the cars that wrap round the torus.

    Its `moves` are the H cars that leave a cell, and the V cars that arrive in one.
    """


def passes_of(code: KernelCode, step: Step) -> list[LogicPass | Drawing]:
    """Split a step into passes over the rows. Sparse draw k becomes a read of plane number ~k."""
    if code.is_sparse:
        step = _with_planes_of_events(step)
    step = with_short_shifts(code.with_fitting_shifts(step), WORD_BITS - 1)
    return _Cutter(with_clean_words(step), code.code.planes).passes()


def _with_planes_of_events(step: Step) -> Step:
    def replacement(_: int, node: Node) -> int:
        if node.operator == SAMPLE:
            events = recorder.add(Node(PLANE, (), (~node.numbers[0],)))
            node = Node("&", (*node.inputs, events))
        return recorder.add(node)

    return rewritten(step, recorder := Recorder(), replacement)


class _Cutter:
    """Assigns each node of a step to a pass, and a plane to each result that later passes need."""

    def __init__(self, step: Step, first_free_plane: int) -> None:
        self._step, self._first_free = step, first_free_plane
        self._kept: dict[int, int] = {}
        self._ready: list[int] = []
        """For each node, the first pass that can compute it."""
        self._local: list[int] = []
        """For each node, the first pass in which its value needs no neighbouring cell."""
        for operator, inputs, numbers in step.nodes:
            ready, local = (
                max((x[k] for k in inputs), default=0) for x in (self._ready, self._local)
            )
            if operator == SAMPLE:
                ready = local = ready + 1
            elif operator == AT:
                ready = local if numbers[1] else ready
                local = ready + 1
            self._ready.append(ready)
            self._local.append(local)

    def passes(self) -> list[LogicPass | Drawing]:
        """Return the passes in order. They are built last first, to learn what each must store."""
        step, found = self._step, list[LogicPass | Drawing]()
        for number in range(last := max(self._ready), -1, -1):
            kept = {n: plane for n, plane in self._kept.items() if self._ready[n] == number}
            stores = {plane: n for n, plane in kept.items() if step.nodes[n].operator != SAMPLE}
            if number == last:
                found.append(self._logic(number, step.changed, step.counts[0]))
            elif stores:
                found.append(self._logic(number, stores, ()))
            for n in (n for n in list(self._kept) if self._ready[n] == number):
                operator, inputs, slot = step.nodes[n]
                if operator == SAMPLE:
                    found.append(Drawing(self._plane_of(inputs[0]), self._kept[n], *slot))
        return found[::-1]

    def _plane_of(self, number: int) -> int:
        if (node := self._step.nodes[number]).operator == PLANE:
            return node.numbers[0]
        return self._kept.setdefault(number, self._first_free + len(self._kept))

    def _logic(self, this_pass: int, stores: dict[int, int], moves: tuple[int, ...]) -> LogicPass:
        nodes, needed, read = self._step.nodes, {*stores.values(), *moves}, set[int]()
        for number in reversed(range(len(nodes))):
            is_earlier = self._ready[number] < this_pass and self._local[number] > 0
            if number in needed and (is_earlier or nodes[number].operator == SAMPLE):
                read.add(number)
            elif number in needed:
                needed.update(nodes[number].inputs)
        recorder, new = Recorder(), dict[int, int]()
        for number in sorted(needed):
            if number in read:
                new[number] = recorder.add(Node(PLANE, (), (self._plane_of(number),)))
            else:
                inputs = tuple(new[k] for k in nodes[number].inputs)
                new[number] = recorder.add(nodes[number]._replace(inputs=inputs))
        renumbered = {plane: new[number] for plane, number in stores.items()}
        return LogicPass(tuple(recorder.nodes), renumbered, tuple(new[n] for n in moves))
