"""Chooses the blocks of steps that a batch runs. They are few, since each must be compiled."""

from functools import lru_cache
from itertools import takewhile
from typing import NamedTuple

from bml.backend.arrays.halos import Frame
from bml.backend.arrays.measuring import Gauge
from bml.backend.counts import counts_type
from bml.model import Model
from bml.model.packing import WORD_BITS
from bml_backends.programs.kernel_code import KernelCode, kernel_code_of, reach_of

_LONGEST_BLOCK = 16
_NODES_IN_A_BLOCK = 200
_CELLS_WORTH_A_LONG_BLOCK = 2**15
_ROWS_PER_ROW_OF_HALO = 8
_FEWEST_CELLS = 2**14
"""The cells up to which a small batch is padded, since a call on fewer would be no faster."""


def padded_count(count: int, model: Model) -> int:
    """Return the batch size to allocate for `count` lattices, which is a power of two."""
    count = max(count, _FEWEST_CELLS // (model.shape[0] * Frame(*model.shape).pitch * WORD_BITS))
    return 1 << (count - 1).bit_length()


class StepBlock(NamedTuple):
    """The steps of a `PlannedBlock`, in a form that is equal whenever their compiled code is."""

    code: KernelCode
    frame: Frame
    steps: tuple[int, ...]
    """The indices of the block's steps in `code.steps`."""
    duration: int
    is_counted: bool


class Repertoire(NamedTuple):
    """All that the program for a model's batch is compiled from. It holds none of the chances."""

    gauge: Gauge
    quantities: int
    """The number of counts in a sample."""
    order: tuple[int, ...]
    """The index of the step to take at each time of the period."""
    wholes: tuple[StepBlock, ...]
    """The blocks that take whole periods of the rule, in the order in which they are preferred."""
    singles: tuple[StepBlock, ...]
    """A block for each distinct step."""
    on_gpu: bool


@lru_cache(maxsize=256)
def repertoire_of(model: Model, lattices: int, on_gpu: bool) -> Repertoire:
    code, order, frame = kernel_code_of(model), model.program.order, Frame.of(model)
    period = (len(code.steps) - 1,) if code.has_double_step else order
    duration = 2 if code.has_double_step else len(order)

    def block(periods: int, is_counted: bool) -> StepBlock:
        return StepBlock(code, frame, periods * period, periods * duration, is_counted)

    nodes = sum(len(code.steps[k].nodes) for k in period)
    # Random draws cost so much that longer blocks would save little, and they compile slowly.
    most = 0 if code.code.streams else _most_periods(model, duration, nodes)
    wholes = [block(1, is_counted=True)] if most else []
    if most > 1 and lattices * model.cells >= _CELLS_WORTH_A_LONG_BLOCK:
        wholes = [block(most, is_counted=False), block(most, is_counted=True), *wholes]
    singles = [StepBlock(code, frame, (k,), 1, True) for k in range(len(code.code.steps))]
    quantities = len(counts_type(model)._fields)
    return Repertoire(
        Gauge.of(model, is_traced=True), quantities, order, tuple(wholes), tuple(singles), on_gpu
    )


def _most_periods(model: Model, duration: int, nodes: int) -> int:
    """Return how many periods, of `duration` steps and `nodes` operations, fit in one block."""
    program, is_sheared = model.program, Frame.of(model).is_sheared

    def fits(periods: int) -> bool:
        steps = periods * duration
        rows, columns = (reach_of(program, axis, steps) for axis in (0, 1))
        rows += columns * is_sheared
        is_light = rows * _ROWS_PER_ROW_OF_HALO <= model.shape[0]
        is_short = steps <= _LONGEST_BLOCK and periods * nodes <= _NODES_IN_A_BLOCK
        return is_short and columns <= WORD_BITS and (is_light or periods == 1)

    return sum(1 for _ in takewhile(fits, range(1, _LONGEST_BLOCK + 1)))
