"""Prepares a program for the row kernels: the steps to compile, and tables of their chances."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Ints
from bml._util.checks import SPARSE
from bml.model import Model
from bml.model.noise import threshold
from bml.model.packing import WORD_BITS
from bml.model.program import SAMPLE, Code, Program, Step
from bml.model.sparse_noise import block_steps, survival_table
from bml_backends.programs.rewriting import longest_shift, with_shifts_first, with_short_shifts

THRESHOLD, BLOCK_BITS, IS_STEADY = range(3)
"""Indices into the last axis of `ChanceTables.slots`.

With sparse noise, the `THRESHOLD` entry holds the start of a table in `ChanceTables.survival`.
"""
UNUSED = -1
"""The `THRESHOLD` entry of a sparse random draw, at times when the step does not make that draw."""


@dataclass(frozen=True)
class KernelCode:
    """The description from which a row kernel is generated. It leaves out the model's chances."""

    code: Code
    by_parity: tuple[int, int] | None
    """The indices of the steps taken at even and at odd times, or None if the period exceeds 2."""
    is_sparse: bool
    shifts_by_one: bool
    """Whether sideways shifts go one column at a time, as a row's last word is too short."""

    @property
    def is_open(self) -> bool:
        return len(self.code.steps[0].counts) > 1

    @cached_property
    def steps(self) -> tuple[Step, ...]:
        """The steps to compile. If the even and odd steps can be fused, that pair comes last."""
        if not self.by_parity or self.code.streams:
            return self.code.steps
        even, odd = (self.code.steps[k] for k in self.by_parity)
        if longest_shift(odd, 1):  # Its neighbours would be needed after the first half.
            return self.code.steps
        return *self.code.steps, self.code.double_step(even, odd)

    @property
    def has_double_step(self) -> bool:
        return len(self.steps) > len(self.code.steps)

    def draws_sparsely(self, slot: int) -> bool:
        return self.is_sparse and not self.code.is_entrance(slot)

    def with_fitting_shifts(self, step: Step) -> Step:
        """Rewrite a step so that each sideways shift reads only a word and its neighbour."""
        if self.shifts_by_one:
            return with_short_shifts(step, 1)
        return with_shifts_first(step)


def kernel_code(program: Program, model: Model) -> KernelCode:
    """Return the `KernelCode` of a program, for the model's width and kind of noise."""
    order, last_word = program.order, (model.shape[1] - 1) % WORD_BITS + 1
    by_parity = (order[0], order[-1]) if len(order) <= 2 else None
    shifts_by_one = last_word < _widest(program.code)
    return _shared(program.code, by_parity, model.noise == SPARSE, shifts_by_one)


_shared = lru_cache(maxsize=256)(KernelCode)


@lru_cache(maxsize=256)
def _widest(code: Code) -> int:
    return max(max(step.reach(1), longest_shift(step, 1)) for step in code.steps)


def kernel_code_of(model: Model) -> KernelCode:
    return kernel_code(model.program, model)


@lru_cache(maxsize=256)
def reach_of(program: Program, axis: int, steps: int) -> int:
    """Return how many rows (axis 0) or columns (axis 1) a cell's effect can travel in `steps`."""
    each = np.array([step.reach(axis) for step in program.code.steps])[list(program.order)]
    sums = np.cumsum([0, *np.resize(each, len(each) + steps)])
    return int((sums[steps:] - sums[: len(sums) - steps]).max())


class ChanceTables(NamedTuple):
    """The tables in which a kernel looks up its step and its chances, by time modulo the period."""

    order: Ints
    """The index of the step to take at each time of the period."""
    slots: Ints
    """The parameters of each random draw, indexed by time, draw, and entry (as `THRESHOLD`)."""
    survival: Ints
    """The tables of the chance that n successive sparse trials give no event, concatenated."""


@lru_cache(maxsize=256)
def chance_tables(program: Program, code: KernelCode) -> ChanceTables:
    slots = np.zeros((len(program.order), max(1, len(code.code.streams)), 3), np.int64)
    tables, starts = [np.zeros(1, np.int64)], dict[float, int]()
    for slot, chances in enumerate(zip(*program.chances, strict=True)):
        if not code.draws_sparsely(slot):
            slots[:, slot, THRESHOLD] = list(map(threshold, chances))
            continue
        used = {t: x for t, x in enumerate(chances) if _has_slot(program, t, slot)}
        slots[:, slot, THRESHOLD], slots[:, slot, IS_STEADY] = UNUSED, len(set(used.values())) == 1
        for t, chance in used.items():
            if chance not in starts:
                starts[chance] = sum(map(len, tables))
                tables.append(survival_table(chance))
            slots[t, slot, :IS_STEADY] = starts[chance], block_steps(chance).bit_length() - 1
    return ChanceTables(np.array(program.order, np.int64), slots, np.concatenate(tables))


def _has_slot(program: Program, t: int, slot: int) -> bool:
    nodes = program.code.steps[program.order[t]].nodes
    return any(node.operator == SAMPLE and node.numbers == (slot,) for node in nodes)
