"""Turns PTX statements into functions of `Threads`."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tests.emulator.arithmetic import DOUBLE, PREDICATE, TYPES, U32, U64, operation
from tests.emulator.errors import UnsupportedError
from tests.emulator.threads import WARP

_SPECIAL_REGISTERS = ("%tid.x", "%ntid.x", "%ctaid.x", "%nctaid.x", "%dynamic_smem_size")
# A vector's length shows in its operands, and every atomic is taken as relaxed and card-wide.
_IMPLIED = "v2", "v4", "relaxed", "gpu", "sys", "volatile"
_UNDEFINED = 0xDEADBEEFDEADBEEF
EXIT = -1


class Instruction(NamedTuple):
    text: str
    guard: Callable | None
    run: Callable | None = None
    target: int | None = None
    """Where a branch goes, which may be `EXIT`."""
    meeting: str | None = None
    """Either "warp" or "block", if all of that has to arrive before any thread goes on."""


def translate(kernel):
    translator = _Translator(kernel)
    return [translator.instruction(statement) for statement in kernel.statements]


def _constant(number, dtype):
    return np.array([number % 2**64], U64).astype(dtype)


class _Translator:
    def __init__(self, kernel):
        self._kernel = kernel
        self._symbols = {*_SPECIAL_REGISTERS, *kernel.parameters, *kernel.shared}

    def instruction(self, statement):
        match (statement.name, *statement.modifiers):
            case ("bra",) | ("bra", "uni"):
                fields = {"target": self._kernel.labels[statement.operands[0]]}
            case ("ret",):
                fields = {"target": EXIT}
            case ("bar", "sync") if statement.operands == ("0",) and not statement.guard:
                fields = {"run": lambda threads: threads.pass_barrier(), "meeting": "block"}
            case ("shfl", "sync", "idx" | "bfly" as mode, "b32") if not statement.guard:
                fields = {"run": self._shuffle(mode, statement.operands), "meeting": "warp"}
            case _:
                fields = {"run": self._plain(statement)}
        return Instruction(statement.text, self._guard(statement), **fields)

    def _plain(self, statement):
        operands = statement.operands
        match (statement.name, *(m for m in statement.modifiers if m not in _IMPLIED)):
            case ("ld", "param", kind) if kind in TYPES:
                inputs = [self._reader(operands[1].strip("[]"), TYPES[kind])]
                return self._compute(operands[0], lambda value: value, inputs)
            case ("mov", "hi", "b64"):
                inputs = [self._reader(operands[1], U64)]
                return self._compute(operands[0], lambda value: value >> U64.type(32), inputs)
            case ("ld", "global" | "shared" as space, kind) if kind in TYPES:
                return self._load(space, TYPES[kind], operands[:-1], operands[-1])
            case ("st", "global" | "shared" as space, kind) if kind in TYPES:
                return self._store("store", space, TYPES[kind], operands[0], operands[1:])
            case ("atom", "global" | "shared" as space, "add", "u32" | "u64" as kind):
                if sum(operands[0] in other.operands for other in self._kernel.statements) > 1:
                    raise UnsupportedError(f"the result of `{statement.text}` depends on timing")
                return self._store("add", space, TYPES[kind], operands[1], operands[2:])
        function, types = operation(statement)
        inputs = [self._reader(*pair) for pair in zip(operands[1:], types, strict=True)]
        return self._compute(operands[0], function, inputs)

    def _guard(self, statement):
        if statement.guard is None:
            return None
        read = self._reader(statement.guard, PREDICATE)
        return (lambda threads: ~read(threads)) if statement.guard_negated else read

    def _register_type(self, operand):
        kind = self._kernel.register_types.get(operand.rstrip("0123456789"))
        dtype = DOUBLE if kind == "f64" else TYPES.get(kind)
        if dtype is None:
            raise UnsupportedError(f"unknown operand {operand}")
        return dtype

    def _reader(self, operand, dtype):
        if re.fullmatch(r"-?(0|[1-9]\d*|0x[\da-fA-F]+)U?", operand):
            value = _constant(int(operand.rstrip("U"), 0), dtype)
            return lambda threads: value
        if re.fullmatch(r"0d[\dA-F]{16}", operand) and dtype == DOUBLE:
            value = _constant(int(operand[2:], 16), U64).view(DOUBLE)
            return lambda threads: value
        # Compilers do copy registers that hold nothing yet, so that is no error in itself.
        junk = _constant(_UNDEFINED, dtype)
        if operand not in self._symbols and self._register_type(operand) == dtype:
            return lambda threads: threads.registers.get(operand, junk)
        return lambda threads: threads.registers.get(operand, junk).astype(dtype, copy=False)

    def _writer(self, register):
        dtype = self._register_type(register)
        return lambda threads, values: threads.assign(register, values, dtype)

    def _address(self, space, operand):
        base, _, offset = operand.strip("[]").partition("+")
        dtype = U64 if space == "global" else U32
        read, offset = self._reader(base, dtype), _constant(int(offset or 0), dtype)
        return lambda threads: read(threads) + offset

    def _compute(self, result, function, inputs):
        dtype = self._register_type(result)
        # Most of the emulator's time goes here, so the usual numbers of operands are spelt out.
        match inputs:
            case [a]:
                return lambda t: t.assign(result, function(a(t)), dtype)
            case [a, b]:
                return lambda t: t.assign(result, function(a(t), b(t)), dtype)
            case [a, b, c]:
                return lambda t: t.assign(result, function(a(t), b(t), c(t)), dtype)
        return lambda t: t.assign(result, function(*[read(t) for read in inputs]), dtype)

    def _load(self, space, dtype, results, address):
        addresses, writers = self._address(space, address), [self._writer(r) for r in results]

        def load(threads):
            width = dtype.itemsize * len(writers)
            region, offsets, *who = threads.locate(space, addresses(threads), width)
            values = region.load(offsets, *who, dtype, len(writers))
            for write, element in zip(writers, values, strict=True):
                write(threads, threads.for_all(element))

        return load

    def _store(self, method, space, dtype, address, values):
        addresses, readers = self._address(space, address), [self._reader(v, dtype) for v in values]

        def store(threads):
            width = dtype.itemsize * len(readers)
            region, offsets, *who = threads.locate(space, addresses(threads), width)
            values = np.array([threads.of_active(read(threads)) for read in readers])
            getattr(region, method)(offsets, *who, values)

        return store

    def _shuffle(self, mode, operands):
        result, *in_range, value, lane, limits, members = operands
        write, flags = self._writer(result), [self._writer(flag) for flag in in_range]
        value, lane, limits, members = (
            self._reader(x, U32) for x in (value, lane, limits, members)
        )

        def shuffle(threads):
            if (limits(threads) != WARP - 1).any() or (~members(threads)).any():
                raise UnsupportedError("only shuffles of a whole warp are implemented")
            threads.require_whole(WARP)
            own, chosen = np.arange(threads.count), lane(threads) % WARP
            source = own ^ chosen if mode == "bfly" else own & -WARP | chosen
            write(threads, np.broadcast_to(value(threads), own.shape)[source])
            for flag in flags:
                flag(threads, np.ones(1, bool))

        return shuffle
