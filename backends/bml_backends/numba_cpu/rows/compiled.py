"""Compiles a program for the row engine, into machine code and tables of when to call it."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from bml._util.arrays import Ints
from bml._util.checks import SPARSE
from bml._util.jit import kernel, specialised
from bml.model import Model
from bml.model.packing import WORD_BITS
from bml.model.paper_program import paper_program
from bml.model.program import Program
from bml_backends.numba_cpu.rows import logic
from bml_backends.numba_cpu.rows.displacement import wrap_counting_pass
from bml_backends.numba_cpu.rows.layout import CHAINS, Bands, Demands, has_few_rows
from bml_backends.numba_cpu.rows.passes import Drawing, LogicPass, passes_of
from bml_backends.numba_cpu.tracing import INTEGER, SUMS, WORDS, H, V, Value, function_address
from bml_backends.programs.kernel_code import KernelCode, kernel_code, reach_of

# The columns of the table of passes. A pass without a NUMBER in the generated code is a drawing.
NUMBER, LEAD, LAG, BLOCK_ROWS, SOURCE, TARGET, SLOT = range(7)
NOTHING = -1


def torus_program(model: Model) -> Program:
    """Return the model's program as on a torus. The row engine adds open edges in edges.py."""
    if model.rule:
        return model.rule.runnable.program
    # Sparse events are there for all cells anyway, and sampling first spares a shift.
    return paper_program(model.skip, model.turn, None, samples_first=model.noise == SPARSE)


class PassTables(NamedTuple):
    passes: Ints
    """A row for each pass over the lattice, with the columns `NUMBER` to `SLOT`."""
    firsts: Ints
    """The index in `passes` at which each step begins, followed by the number of passes."""
    double_step: int
    """The index of the step that fuses an even step with the next one, or `NOTHING`."""
    wrap_counting_step: int
    """The index of a double step that counts only wraps (see displacement.py), or `NOTHING`."""
    address: int
    """The address of the generated code."""


class CompiledCode:
    def __init__(self, code: KernelCode, has_seams: bool) -> None:
        self.code, self.has_seams = code, has_seams
        self._steps = [passes_of(code, step) for step in code.steps]
        if not has_seams and (wrap_counting := wrap_counting_pass(code)):
            self._steps.append([wrap_counting])
        self._passes = [each for step in self._steps for each in step]
        self._logic = [each for each in self._passes if isinstance(each, LogicPass)]
        self._queues = code.is_sparse * len(code.code.streams)
        facts = self._steps, has_seams, self.planes, self._queues
        # Its name holds all that is generated, so the cache never serves another rule's code.
        run = partial(_run, self._logic, has_seams, self.planes, self._queues)
        generate = function_address(run, _PARAMETERS)
        self.find_address = kernel(specialised(_address, facts, _generate=generate))

    @cached_property
    def planes(self) -> int:
        """The number of bit planes to store: the rule's own, and temporaries between passes."""
        written = [
            k for x in self._passes for k in ([x.target] if isinstance(x, Drawing) else x.stores)
        ]
        return max(self.code.code.planes, 1 + max([0, *written]))

    @cached_property
    def constant_species(self) -> set[int]:
        """The planes of cars that no step changes."""
        return {H, V}.difference(*(step.changed for step in self.code.steps))

    @cached_property
    def tables(self) -> PassTables:
        """The tables of passes. The first access compiles the code, or loads it from the cache."""
        numbers = {logic_pass: number for number, logic_pass in enumerate(self._logic)}
        rows = [
            (NOTHING, 0, 0, CHAINS, *each)
            if isinstance(each, Drawing)
            else (numbers[each], each.lead, each.lag, logic.block_of(each, self.has_seams), 0, 0, 0)
            for each in self._passes
        ]
        firsts = np.cumsum([0, *map(len, self._steps)])
        double_step, wrap_counting_step, *_ = (
            *range(len(self.code.code.steps), len(self._steps)),
            NOTHING,
            NOTHING,
        )
        steps = double_step, wrap_counting_step
        return PassTables(np.array(rows), firsts, *steps, self.find_address())

    def demands(self, program: Program) -> Demands:
        steps = [[x for x in step if isinstance(x, LogicPass)] for step in self._steps]
        return Demands(
            rule_planes=self.code.code.planes,
            planes=self.planes,
            halo=max(max(sum(x.lead for x in step), sum(x.lag for x in step)) for step in steps),
            lag=max(x.lag for x in self._logic),
            reach=reach_of(program, 0, 2),
            passes=max(map(len, self._steps)),
            buffers=max(sum(x.buffered.values()) for x in self._logic),
            queues=self._queues,
        )


_compiled = lru_cache(maxsize=None)(CompiledCode)
"""A cache of `CompiledCode`. It never drops any, since a batch holds only the code's address."""


def compiled_for(model: Model) -> CompiledCode:
    code = kernel_code(torus_program(model), model)
    if has_few_rows(model) or (code.shifts_by_one and model.shape[1] > WORD_BITS):
        return _compiled(replace(code, shifts_by_one=False), has_seams=True)
    return _compiled(code, has_seams=False)


@lru_cache(maxsize=1024)
def demands_of(model: Model) -> Demands:
    return compiled_for(model).demands(torus_program(model))


_PARAMETERS = INTEGER, WORDS, WORDS, INTEGER, INTEGER, INTEGER, INTEGER, WORDS, WORDS, WORDS, SUMS
_generate: Callable[[], int]


def _run(
    passes: list[LogicPass],
    has_seams: bool,
    planes: int,
    queues: int,
    number: Value,
    *values: Value,
) -> None:
    """Emit the function that runs pass `number`, which `waves.run_wave` calls by its address."""
    plane, facts, words, top, first, end, events, lanes, buffers, moves = values
    bands = Bands(plane, facts, words, planes, top, first, end, events, queues, lanes)
    logic.run_pass(passes, has_seams, number, bands, buffers, moves)


def _address() -> int:
    return _generate()  # noqa: F821
