"""Traces a rule: calls its `step` on planes that record each operation, to get a `Program`."""

import hashlib
import json
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, NoReturn, Self

from bml._util.errors import InputTypeError, InputValueError
from bml.model.rule import LONGEST_REACH, Grid, Plane, planes_of_moves

PLANE, AT, SAMPLE, EDGE = "plane", "at", "sample", "edge"
FIRST_COLUMN, FIRST_ROW, LAST_COLUMN, LAST_ROW = range(4)
TURNING, SKIPPING, ENTERING = range(3)
"""The streams of the paper's model, which are the purposes in the generators' counters."""
_MOST_NODES = 2000


class Node(NamedTuple):
    """One operation of a `Step`, whose value is a plane: one bit for every cell.

    Attributes:
        operator: One of "plane", "at", "sample", "edge", "&", "|", "^" and "~".
        inputs: The indices of the earlier nodes that are its operands.
        numbers: Its constants: the index of a "plane", the rows down and columns right of an "at",
            the slot of a "sample", or the side of an "edge".

    Examples:
        >>> bml.Model((4, 6)).program.step_at(0).nodes[2]
        Node(operator='|', inputs=(0, 1), numbers=())
    """

    operator: str
    inputs: tuple[int, ...] = ()
    numbers: tuple[int, ...] = ()


class Step(NamedTuple):
    """One step of a `Program`: its operations, and which of them give its planes and counts.

    Attributes:
        nodes: The operations, each after its operands.
        planes: For each plane, the index of the node that gives its new value.
        counts: For each count, the indices of the nodes whose set bits are summed. The counts
            are `moves` and, with open edges, `exits` and `free_moves`.

    Examples:
        >>> step = bml.Model((4, 6)).program.step_at(0)
        >>> list(step.changed), step.reach(0), step.reach(1)
        ([0], 0, 1)
    """

    nodes: tuple[Node, ...]
    planes: tuple[int, ...]
    counts: tuple[tuple[int, ...], ...]

    @property
    def changed(self) -> dict[int, int]:
        """The planes that the step changes, as {plane index: index of its new value's node}."""
        return {k: n for k, n in enumerate(self.planes) if self.nodes[n] != Node(PLANE, (), (k,))}

    def reach(self, axis: int) -> int:
        """Return how many rows (axis 0) or columns (axis 1) away from a cell the step reads."""
        offsets = {n: {0} for n in (*self.planes, *(n for count in self.counts for n in count))}
        for number, (operator, inputs, numbers) in reversed(list(enumerate(self.nodes))):
            shift = numbers[axis] if operator == AT else 0
            ends = min(offsets[number]) + shift, max(offsets[number]) + shift
            for each in inputs:
                offsets.setdefault(each, set()).update(ends)
        return max(abs(offset) for ends in offsets.values() for offset in ends)


@dataclass(frozen=True, eq=False)
class Code:
    """The part of a traced rule that is compiled: its distinct steps, without their chances."""

    steps: tuple[Step, ...]
    streams: tuple[int, ...]
    """The random stream of each slot. A slot is an index into a row of `Program.chances`."""
    is_exclusive: bool = False
    """Whether it is known that no cell holds two cars, and that a torus keeps all of its cars."""

    @property
    def planes(self) -> int:
        return len(self.steps[0].planes)

    def is_entrance(self, slot: int) -> bool:
        """Whether the events of this slot decide where cars enter an open lattice."""
        return self.is_exclusive and self.streams[slot] == ENTERING

    def double_step(self, first: Step, second: Step) -> Step:
        """Return one step that does both of these, which have no events, and sums their counts."""
        both = composed(first, second)
        if not self.is_exclusive:
            return both
        # The cars of the two steps arrive in different cells, so one plane holds all the moves.
        recorder = Recorder(both.nodes)
        return recorder.finish(both.planes, [[recorder.add(Node("|", both.counts[0]))]])

    @cached_property
    def digest(self) -> str:
        text = json.dumps([self.steps, self.streams, self.is_exclusive])
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.digest == other.digest


class Program(NamedTuple):
    """A model's step at each time, as operations on planes. It is all that a backend must compile.

    Attributes:
        code: A hashable value that is equal for programs whose `steps` are the same.
        order: For each time of the period, the index of its step in `steps`.
        chances: For each time of the period, the chance of each slot, or 0 if it is not used then.

    Examples:
        >>> program = bml.Model((4, 6), rule=bml.rules.LightPeriod(3)).program
        >>> len(program.steps), program.order
        (2, (0, 0, 0, 1, 1, 1))
    """

    code: Code
    order: tuple[int, ...]
    chances: tuple[tuple[float, ...], ...]

    @property
    def steps(self) -> tuple[Step, ...]:
        """The distinct steps."""
        return self.code.steps

    def step_at(self, time: int) -> Step:
        """Return the step that leads from `time` to `time + 1`."""
        return self.steps[self.order[time % len(self.order)]]


class Recorder:
    """Collects the nodes of one step while it is traced, and merges identical nodes."""

    def __init__(self, nodes: Iterable[Node] = ()) -> None:
        self.nodes = list(nodes)
        self._numbers = {node: number for number, node in enumerate(self.nodes)}

    def add(self, node: Node) -> int:
        """Return the index of `node`, which is added unless it is there already."""
        if node.operator == AT and not any(node.numbers):
            return node.inputs[0]
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]

    def finish(self, planes: Sequence[int], counts: Sequence[Sequence[int]]) -> Step:
        """Return the `Step` that computes the nodes `planes` and `counts`, and drop the rest."""
        needed = {*planes, *(n for count in counts for n in count)}
        for number in reversed(range(len(self.nodes))):
            needed.update(self.nodes[number].inputs if number in needed else ())
        new = {old: number for number, old in enumerate(sorted(needed))}

        def renumbered(numbers: Iterable[int]) -> tuple[int, ...]:
            return tuple(new[number] for number in numbers)

        nodes = (self.nodes[old]._replace(inputs=renumbered(self.nodes[old].inputs)) for old in new)
        return Step(tuple(nodes), renumbered(planes), tuple(map(renumbered, counts)))


def composed(first: Step, second: Step) -> Step:
    """Return a single step that does `first` and then `second`, and adds up their counts."""
    recorder = Recorder(first.nodes)
    new: list[int] = []
    for operator, inputs, numbers in second.nodes:
        node = Node(operator, tuple(new[each] for each in inputs), numbers)
        new.append(first.planes[numbers[0]] if operator == PLANE else recorder.add(node))
    counts = zip(first.counts, second.counts, strict=True)
    joined = [[*one, *(new[n] for n in two)] for one, two in counts]
    return recorder.finish([new[n] for n in second.planes], joined)


class TracedPlane(Plane):
    """A plane that computes nothing, and adds a node for each operation on it."""

    def __init__(self, tracer: "Tracer", node: Node) -> None:
        self.tracer, self.number = tracer, tracer.recorder.add(node)

    def __invert__(self) -> Self:
        return self.derived("~")

    def __array__(self, *arguments: object, **options: object) -> NoReturn:
        raise InputTypeError(
            "NumPy cannot work on the planes of a step; shift with .at(down, right)"
        )

    def derived(self, operator: str, *numbers: int) -> Self:
        return type(self)(self.tracer, Node(operator, (self.tracer.own(self).number,), numbers))

    def _combined(self, operator: str, other: object) -> Self:
        inputs = sorted([self.number, self.tracer.own(other).number])
        return type(self)(self.tracer, Node(operator, tuple(inputs)))

    def _shifted(self, down: int, right: int) -> Self:
        operator, inputs, offsets = self.tracer.recorder.nodes[self.tracer.own(self).number]
        if operator != AT:
            return self.derived(AT, down, right)
        return type(self)(self.tracer, Node(AT, inputs, (down + offsets[0], right + offsets[1])))

    def _sampled(self, chance: float, stream: int) -> Self:
        self.tracer.samples.append((stream, chance))
        return self.derived(SAMPLE, len(self.tracer.samples) - 1)


class Tracer:
    """Records the operations that one call of a rule's `step` applies to the planes `names`."""

    def __init__(self, names: Sequence[str]) -> None:
        self.recorder = Recorder()
        self.samples: list[tuple[int, float]] = []
        self.planes: dict[str, Plane] = {
            name: TracedPlane(self, Node(PLANE, (), (k,))) for k, name in enumerate(names)
        }
        self.grid = Grid(self.planes, self.own)

    def own(self, plane: object) -> TracedPlane:
        if not isinstance(plane, TracedPlane):
            raise InputTypeError(
                f"a step works on planes alone, not on {type(plane).__name__} values; "
                "keep a fixed pattern in a layer, which `start` can fill from an array"
            )
        if plane.tracer is not self:
            raise InputValueError("a plane was kept from another step; keep it in a layer instead")
        return plane


def trace(names: Sequence[str], period: int, step: Callable[[Grid, int], object]) -> Program:
    """Trace a rule's `step` on the planes `names` at each time of its period, into a `Program`."""

    def with_moves(tracer: Tracer, t: int) -> list[list[Plane]]:
        return [planes_of_moves(step(tracer.grid, t), TracedPlane)]

    return trace_counts(names, period, with_moves)


def trace_counts(
    names: Sequence[str],
    period: int,
    step: Callable[[Tracer, int], Sequence[Sequence[Plane]]],
    is_exclusive: bool = False,
) -> Program:
    """Trace like `trace`, but for a `step` that returns a list of planes for each of its counts."""
    steps: dict[Step, int] = {}
    slots: dict[tuple[int, int], int] = {}
    order, chances = [], []
    for t in range(period):
        tracer = Tracer(names)
        counts = [[tracer.own(plane).number for plane in count] for count in step(tracer, t)]
        planes = [tracer.own(plane).number for plane in tracer.planes.values()]
        traced, by_slot = _with_slots(tracer.recorder.finish(planes, counts), tracer.samples, slots)
        if traced not in steps:
            _check_size(traced, t)
        order.append(steps.setdefault(traced, len(steps)))
        chances.append(by_slot)
    return Program(
        Code(tuple(steps), tuple(stream for stream, _ in slots), is_exclusive),
        tuple(order),
        tuple(tuple(by_slot.get(slot, 0.0) for slot in slots.values()) for by_slot in chances),
    )


def _with_slots(
    step: Step, samples: list[tuple[int, float]], slots: dict[tuple[int, int], int]
) -> tuple[Step, dict[int, float]]:
    """Give each `SAMPLE` node a slot for its chance, and return the step and its chances by slot.

    The n-th use of a stream gets the same slot in every step. New slots are added to `slots`.
    """
    nodes, uses, chances = list(step.nodes), Counter[int](), {}
    for number, node in enumerate(nodes):
        if node.operator == SAMPLE:
            stream, chance = samples[node.numbers[0]]
            slot = slots.setdefault((stream, uses[stream]), len(slots))
            uses[stream] += 1
            nodes[number], chances[slot] = node._replace(numbers=(slot,)), chance
    return step._replace(nodes=tuple(nodes)), chances


def _check_size(step: Step, t: int) -> None:
    if len(step.nodes) > _MOST_NODES:
        raise InputValueError(
            f"the step at t = {t} has {len(step.nodes):,} operations; the most is {_MOST_NODES:,}"
        )
    if (reach := max(step.reach(0), step.reach(1))) > LONGEST_REACH:
        raise InputValueError(
            f"the step at t = {t} has a reach of {reach} cells, and the most is {LONGEST_REACH}; "
            "the offsets of successive calls of `at` add up"
        )
