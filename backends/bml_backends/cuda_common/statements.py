"""Translates one step of a program into the statements of a CUDA row kernel.

Each statement works on a thread's patch: one word of each of several rows. A step runs in stages.
Between stages, the threads write ("show") some results to shared memory, and each reads a window
around its own patch. Within a stage, a thread also computes some rows beyond its patch, so that a
vertical shift needs no exchange of its own.
"""

from collections import Counter
from collections.abc import Iterator

from bml.model.program import AT, EDGE, PLANE, SAMPLE, Node, Step
from bml_backends.programs.kernel_code import KernelCode
from bml_backends.programs.rewriting import IN_USE

Statement = tuple[str, *tuple[object, ...]]
"""A statement to emit: the name of a `Language` template, then the values that fill it in."""

_MOST_SHOWN = 4
_LONGEST_EXPRESSION = 60


class StepWriter:
    """Builds `statements`, the language-neutral code for one step of a program.

    In that code, node n is held in the array xn, or in en with extra rows above and below. If it is
    shared with other threads in stage k, its window is wn_k, and any copy made for that is sn_k.
    """

    def __init__(self, code: KernelCode, step: Step, is_odd: bool) -> None:
        self._code, self._nodes, self._is_odd = code, step.nodes, is_odd
        self._stages = _stages(step)
        self._rows = [{0} for _ in step.nodes]
        """For each node, the row offsets at which its value is needed."""
        self._shown: list[set[int]] = [set() for _ in range(max(self._stages) + 1)]
        self.reach = self.most_shown = 0
        for number in reversed(range(len(step.nodes))):
            self._note_needs(number)
        self._uses = Counter(k for node in step.nodes for k in node.inputs)
        self._uses.update(n for count in step.counts for n in count)
        planes = ((n, numbers) for n, (kind, _, numbers) in enumerate(step.nodes) if kind == PLANE)
        self._arrays = {n: f"patch.planes[{plane}]" for n, (plane,) in planes}
        self._showing: int | None = None
        """The number of shared buffers that other threads may be reading, or None if unknown."""
        self.statements = list(self._all(step))

    def _note_needs(self, number: int) -> None:
        (kind, inputs, numbers), stage = self._nodes[number], self._stages[number]
        down, right = numbers if kind == AT else (0, 0)
        rows = {row + down for row in self._rows[number]}
        self.reach = max(self.reach, *map(abs, rows))
        for k in inputs:
            while self._nodes[k].operator == "~" and not right:  # It is always written in place.
                [k] = self._nodes[k].inputs
            if self._stages[k] == stage:
                self._rows[k] |= rows
            elif (right or rows != {0}) and self._nodes[k].operator != IN_USE:
                self._shown[stage].add(k)

    def _all(self, step: Step) -> Iterator[Statement]:
        for stage, shown in enumerate(map(sorted, self._shown)):
            for first in range(0, len(shown), _MOST_SHOWN):
                yield from self._exchange(stage, shown[first : first + _MOST_SHOWN])
            for number in (n for n, own in enumerate(self._stages) if own == stage):
                yield from self._node(number)
        for k, count in enumerate(step.counts):
            for n in count:
                yield "each_row", f"counts[{k}] += count_owned(patch, r, {self._text(n)})"
        # No plane is changed until all are known.
        for plane, n in step.changed.items():
            yield from _assigned(f"new{plane}", self._text(n))
        for plane in step.changed:
            yield "each_row", f"patch.planes[{plane}][r] = new{plane}[r]"

    def _exchange(self, stage: int, numbers: list[int]) -> Iterator[Statement]:
        slots = {n: (slot, -1) for slot, n in enumerate(numbers)}
        cars = [Node(PLANE, (), (0,)), Node(PLANE, (), (1,)), Node("|", tuple(numbers[:2]))]
        if self._code.code.is_exclusive and [self._nodes[n] for n in numbers] == cars:
            slots = dict(zip(numbers, [(0, -1), (0, 1), (1, -1)], strict=True))  # V follows.
        shown = {slot: n for n, (slot, other) in slots.items() if other < 0}
        self._showing, self.most_shown = len(shown), max(self.most_shown, len(shown))
        arrays = {n: self._arrays.get(n, "e") for n in numbers}
        arrays |= {n: f"s{n}_{stage}" for n in numbers if arrays[n][0] == "e"}
        for n in numbers:
            if arrays[n][0] == "s":
                yield from _assigned(arrays[n], self._text(n))
        yield "call", "synchronise()"
        yield from (("call", f"show(patch, {k}, {arrays[n]})") for k, n in shown.items())
        yield "call", "synchronise()"
        for n, (slot, other) in slots.items():
            yield "declare_window", f"w{n}_{stage}"
            yield "call", f"look(patch, {arrays[n]}, {slot}, {other}, w{n}_{stage})"
        yield "begin_if", "is_ragged(patch)"
        yield from (("call", f"close_gaps(patch, w{n}_{stage})") for n in slots)
        yield ("end_if",)

    def _node(self, number: int) -> Iterator[Statement]:
        (kind, inputs, numbers), rows = self._nodes[number], self._rows[number]
        if kind == SAMPLE:
            yield from _assigned(f"x{number}", self._text(inputs[0]))
            yield from self._sample(f"x{number}", *numbers)
            self._arrays[number] = f"x{number}"
        elif len(inputs) == 2:
            text = self._text(number, 0, self._stages[number] if rows != {0} else None)
            if rows != {0} and (self._uses[number] > 1 or len(text) > _LONGEST_EXPRESSION):
                yield "declare_wide", f"e{number}"
                yield "each_row_between", min(rows), max(rows), f"e{number}[r] = {text}"
                self._arrays[number] = f"e{number}"
            elif self._uses[number] > 1 or len(text) > _LONGEST_EXPRESSION:
                yield from _assigned(f"x{number}", text)
                self._arrays[number] = f"x{number}"

    def _text(
        self, number: int, down: int = 0, beyond_in: int | None = None, masked_in: int = 0
    ) -> str:
        """Return the source expression for the value of node `number` in row r + `down`.

        In the stage `beyond_in`, that row may belong to another thread. In the stage `masked_in`,
        the padding bits are cleared later, so the window's joined word is used to save a register.
        """
        (kind, inputs, numbers), stage = self._nodes[number], self._stages[number]
        row = f"r{down + (numbers[0] if kind == AT else 0):+}".removesuffix("+0")
        own_row = f"r{down:+}".removesuffix("+0")
        if kind == IN_USE:
            return "in_use(patch)"
        if number in self._shown[masked_in] and self._is_shifted_left(number):
            return f"joined(w{number}_{masked_in}, {own_row})"
        if kind != "~" and beyond_in is not None and stage < beyond_in:
            return f"at(w{number}_{beyond_in}, {own_row}, 0)"
        if number in self._arrays:
            return f"{self._arrays[number]}[{own_row}]"
        if kind == EDGE:
            return f"edge(patch, {numbers[0]}, r)"
        if kind == AT and numbers[1]:
            return f"at(w{inputs[0]}_{stage}, {row}, {numbers[1]})"
        if kind == AT:
            return self._text(inputs[0], down + numbers[0], stage)
        if any(self._nodes[k].operator == IN_USE for k in inputs):
            masked_in = stage
        parts = [self._text(k, down, beyond_in, masked_in) for k in inputs]
        return f"~{parts[0]}" if kind == "~" else f"({parts[0]} {kind} {parts[1]})"

    def _is_shifted_left(self, number: int) -> bool:
        return any(kind == AT and of == (number,) and by[1] > 0 for kind, of, by in self._nodes)

    def _sample(self, array: str, slot: int) -> Iterator[Statement]:
        arguments = f"patch, noise, clock, {slot}"
        if self._code.code.is_entrance(slot):
            yield "call", f"keep_entering({arguments}, {int(self._is_odd)}, {array})"
            return
        arguments += f", {self._code.code.streams[slot]}"
        if self._code.is_sparse:
            yield "call", f"keep_sparse_events({arguments}, {array})"
            return
        # Registers cannot be indexed, so the events are worked out where no neighbour is reading.
        if self._showing is None or self._showing == _MOST_SHOWN:
            yield "call", "synchronise()"
            self._showing = 0
        self.most_shown = max(self.most_shown, self._showing + 1)
        yield "call", f"keep_events({arguments}, {self._showing}, {array})"


def _stages(step: Step) -> list[int]:
    """Return each node's stage: the number of exchanges between threads that must precede it."""
    stages, is_own = list[int](), list[bool]()
    """For each node, whether a thread can compute it only for its own rows in that stage."""
    for kind, inputs, numbers in step.nodes:
        stage = max((stages[k] for k in inputs), default=0)
        own = stage == 0 or kind == SAMPLE or any(is_own[k] and stages[k] == stage for k in inputs)
        if kind == AT and (numbers[1] or own):
            stage, own = stage + 1, False
        stages.append(stage)
        is_own.append(own)
    return stages


def _assigned(array: str, text: str) -> list[Statement]:
    return [("declare", array), ("each_row", f"{array}[r] = {text}")]
