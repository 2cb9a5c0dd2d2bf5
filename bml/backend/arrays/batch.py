"""The batch of an `ArrayBackend`, which takes blocks of steps in a loop on the host."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache

import numpy as np

from bml._util.arrays import Ints
from bml.backend.arrays.events import Events
from bml.backend.arrays.halos import Frame
from bml.backend.arrays.library import Array, Engine, Library
from bml.backend.arrays.measuring import Gauge, measure
from bml.backend.arrays.packed_batch import PackedBatch
from bml.backend.arrays.planning import PlannedBlock, planned
from bml.backend.arrays.stepping import evaluate
from bml.backend.contract import Start
from bml.backend.counts import AnyCounts, as_counts
from bml.model.packing import WORD_BITS
from bml.model.program import Code

_ROWS_PER_ROW_OF_HALO = 4
_COMPILED_NODES = 100


class ArrayBatch(PackedBatch):
    def __init__(
        self, engine: Engine, start: Start, working: Callable[[], AbstractContextManager[object]]
    ) -> None:
        self._engine, self._context, self._program = engine, working, start.model.program
        super().__init__(engine.library, start)
        self._longest = _longest_block(self._program.code, self._frame, self._library.is_traced)
        self._events = Events(self._engine, self._frame, self._keys)

    def record_at(self, steps: Ints) -> AnyCounts:
        library, samples = self._library, []
        take_sample = self._engine.compiled(measure, Gauge.of(self._model, library.is_traced))
        with self._working():
            is_odd = library.upload(np.array([False])), library.upload(np.array([True]))
            for gap in np.diff(steps, prepend=0).tolist():
                counts = self._take_steps(gap, is_counted=True)
                samples.append(take_sample(self._planes, counts, is_odd[self._time % 2]))
            table = library.download(library.xp.stack(samples, axis=-1))
        return as_counts(table[:, self._slots])

    def advance(self, steps: int) -> None:
        with self._working():
            # Its result is 0, but waiting for that waits for the steps.
            self._library.download(self._take_steps(steps, is_counted=False))

    def keep(self, indices: Ints) -> None:
        super().keep(indices)
        self._events = Events(self._engine, self._frame, self._keys)

    def _take_steps(self, steps: int, is_counted: bool) -> Array:
        """Take steps, and return their counts by quantity and lattice."""
        code, order, _ = self._program
        shape = len(code.steps[0].counts), self._length
        total, end = self._library.zeros(shape, self._library.xp.int64), self._time + steps
        while self._time < end:
            times = range(self._time, self._time + self._block_length(end - self._time))
            numbers = tuple(order[time % len(order)] for time in times)
            block = _block(code, numbers, self._frame, is_counted, self._library.is_traced)
            self._planes, counts = self._take(block, times)
            total, self._time = total + counts, times.stop
        return total

    def _take(self, block: PlannedBlock, times: range) -> tuple[tuple[Array, ...], Array]:
        def sample(step: int, slot: int, cells: Array) -> Array:
            source = self._model.event_source(times[step], slot)
            return self._events.among(cells, times[step], source)

        if not self._library.is_traced:
            return evaluate(self._library, block, self._planes, sample)
        # How long a draw takes depends on its values, which a compiled block cannot ask for.
        events = {
            (step, slot): sample(step, slot, ~self._library.xp.zeros_like(self._planes[0]))
            for step, slot in block.samples
        }
        planes, counts = self._engine.compiled(_with_events, block)(self._planes, events)
        return planes, counts

    def _block_length(self, steps: int) -> int:
        """Return how many of `steps` the next block takes."""
        if not self._library.is_traced:
            return min(steps, self._longest)
        # Each length is compiled on its own, so there are only three.
        if steps == 1 or self._time % 2:
            return 1
        return self._longest if steps >= self._longest else 2

    def _padded_length(self, lattices: int) -> int:
        return self._engine.padded_length(lattices)

    def _working(self) -> AbstractContextManager[object]:
        return self._context()


def _with_events(
    library: Library,
    block: PlannedBlock,
    planes: Sequence[Array],
    events: dict[tuple[int, int], Array],
) -> tuple[tuple[Array, ...], Array]:
    return evaluate(library, block, planes, lambda step, slot, cells: cells & events[step, slot])


@lru_cache(maxsize=1024)
def _block(
    code: Code, numbers: tuple[int, ...], frame: Frame, is_counted: bool, is_traced: bool
) -> PlannedBlock:
    """Return the block that takes the steps with these indices in `code.steps`."""
    steps = [code.steps[number] for number in numbers]
    if code.is_exclusive and not code.streams:  # The moves of two steps are then counted at once.
        pairs = list(map(code.double_step, steps[::2], steps[1::2]))
        steps = pairs + steps[2 * len(pairs) :]
    return planned(tuple(steps), frame, is_counted, is_traced)


@lru_cache(maxsize=256)
def _longest_block(code: Code, frame: Frame, is_traced: bool) -> int:
    """Return the most steps in a block, which is even. Its halo is a word wide, and not high."""
    rows, columns = (max(step.reach(axis) for step in code.steps) for axis in (0, 1))
    most = WORD_BITS // max(1, columns)
    if rows:
        most = min(most, frame.rows // (_ROWS_PER_ROW_OF_HALO * rows))
    if is_traced:  # A long block compiles slowly, and all of its events are held at once.
        nodes = max(len(step.nodes) for step in code.steps)
        most = 0 if code.streams else min(most, _COMPILED_NODES // nodes)
    return max(2, most - most % 2)
