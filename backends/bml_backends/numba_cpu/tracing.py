"""Turns plain Python on vectors of 32-bit words into LLVM code that kernels can call.

A function marked `@traced` runs once, while its caller is compiled. Its Python loops are thereby
unrolled and its lists become registers, which Numba could do only slowly, or not at all.
"""

import inspect
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from llvmlite import ir
from numba.core import cgutils, types

from bml_backends.numba_cpu import simd

_Case = TypeVar("_Case", bound=int)

LANES = 2 * simd.LANES
BITS = 32
H, V = 0, 1
"""Where the two species of a word lie, in vectors."""

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)
_WORDS, _WIDE = ir.VectorType(_INT32, LANES), ir.VectorType(_INT64, LANES)
_BYTES, _HALVES = ir.VectorType(ir.IntType(8), 32), ir.VectorType(ir.IntType(16), 16)
_COUNTS_IN_BYTES = simd.HAS_AVX2 and not simd.HAS_AVX512
_TURNS_IN_A_BYTE = 28


def _operator(instruction: str) -> Callable[["Value", "Value | int"], "Value"]:
    def apply(self: "Value", other: "Value | int") -> "Value":
        return self.new(getattr(self.builder, instruction)(self.ir, self.like(other).ir))

    return apply


class Value:
    """An integer, a vector or a pointer in the code being made. An int fills every lane."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.ir = builder, value

    __and__, __or__, __xor__ = _operator("and_"), _operator("or_"), _operator("xor")
    __add__, __sub__, __mul__ = _operator("add"), _operator("sub"), _operator("mul")
    __lshift__, __rshift__ = _operator("shl"), _operator("lshr")

    def __invert__(self) -> "Value":
        return self ^ -1

    def __getitem__(self, index: int) -> "Value":
        """The vector `index` vectors on from this pointer."""
        return self.new(self.builder.load(self._vector_address(index), align=4))

    def __setitem__(self, index: int, vector: "Value") -> None:
        self.builder.store(vector.ir, self._vector_address(index), align=4)

    def new(self, value: Any) -> "Value":
        return Value(self.builder, value)

    def like(self, other: "Value | int") -> "Value":
        """Give `other` the type of this value."""
        kind = self.ir.type
        if isinstance(other, int):
            return self.new(kind([other] * LANES if kind in (_WORDS, _WIDE) else other))
        if other.ir.type == kind:
            return other
        word = self.builder.trunc(other.ir, kind.element)
        return self.new(self.builder.insert_element(kind(None), word, _INT32(0))).shuffle(
            [0] * LANES
        )

    def moved(self, vectors: "Value") -> "Value":
        """This pointer, so many vectors on."""
        return self.at(vectors * LANES)

    def at(self, elements: "Value") -> "Value":
        """This pointer, so many elements on."""
        return self.new(self.builder.gep(self.ir, [elements.ir]))

    def xor_element(self, word: "Value") -> None:
        """Flip bits of the one element at this pointer."""
        self.builder.store(self.builder.xor(self.builder.load(self.ir), word.ir), self.ir)

    def lane(self, lane: int) -> "Value":
        return self.new(self.builder.extract_element(self.ir, _INT32(lane)))

    def gather(self, elements: "Value") -> "Value":
        """The element that lies so far on from this pointer, for each lane."""
        words = _WORDS(None)
        for lane in range(LANES):
            word = self.builder.load(self.at(elements.lane(lane)).ir)
            words = self.builder.insert_element(words, word, _INT32(lane))
        return self.new(words)

    def lane_numbers(self) -> "Value":
        return self.new(_WORDS(list(range(LANES))))

    def shuffle(self, lanes: list[int], second: "Value | None" = None) -> "Value":
        """The lanes of `second` are numbered after those of this vector."""
        return self.new(self.builder.shuffle_vector(self.ir, (second or self).ir, _WORDS(lanes)))

    def permute(self, lanes: "Value") -> "Value":
        """`shuffle`, for lane numbers that are not known until it runs."""
        if simd.HAS_AVX512 or simd.HAS_AVX2:
            name = "x86.avx512.permvar.si.512" if simd.HAS_AVX512 else "x86.avx2.permd"
            return self._call(name, lanes)
        builder, words = self.builder, _WORDS(None)
        for lane in map(_INT32, range(LANES)):
            word = builder.extract_element(self.ir, builder.extract_element(lanes.ir, lane))
            words = builder.insert_element(words, word, lane)
        return self.new(words)

    def below(self, other: "Value | int") -> "Value":
        """All ones where this is the smaller."""
        is_below = self.builder.icmp_signed("<", self.ir, self.like(other).ir)
        return self.new(self.builder.sext(is_below, self.ir.type))

    def minimum(self, other: "Value") -> "Value":
        return self._call("umin.i64" if self.ir.type == _INT64 else f"umin.v{LANES}i32", other)

    def joined_left(self, lower: "Value", count: "Value | int") -> "Value":
        """Shift left by less than 32, and fill up with the top bits of `lower`."""
        return self._call(f"fshl.v{LANES}i32", lower, self.like(count))

    def joined_left_where(self, wanted: "Value", lower: "Value", count: "Value") -> "Value":
        """`joined_left` in the lanes where `wanted` is all ones, and zero in the others."""
        if simd.HAS_AVX512 or not simd.HAS_AVX2:
            return self.joined_left(lower, count) & wanted
        # These shifts give zero for counts past 31, which saves two instructions in five.
        count = self.like(count)
        upper = self._call("x86.avx2.psllv.d.256", count | ~wanted)
        return upper | lower._call("x86.avx2.psrlv.d.256", count.like(BITS) - count | ~wanted)

    def even_products(self, factor: int) -> "Value":
        """Multiply each even lane. The high half of its product goes to the lane after it."""
        pairs = ir.VectorType(_INT64, LANES // 2)
        even = self.builder.and_(self.builder.bitcast(self.ir, pairs), pairs(2**BITS - 1))
        return self.new(self.builder.bitcast(self.builder.mul(even, pairs(factor)), _WORDS))

    def compress(self, *vectors: "Value") -> tuple["Value", list["Value"]]:
        """Count the lanes that are not zero here, and bring those of each vector to its front."""
        builder = self.builder
        flags = self.new(builder.icmp_unsigned("!=", self.ir, _WORDS(None)))
        mask = self.new(builder.zext(builder.bitcast(flags.ir, ir.IntType(LANES)), _INT64))
        if simd.HAS_AVX512:
            name = "x86.avx512.mask.compress.v16i32"
            return mask.popcount(), [each._call(name, each, flags) for each in vectors]
        orders = bytearray(
            lane
            for kept in range(2**LANES)
            for lane in sorted(range(LANES), key=lambda lane: not kept >> lane & 1)
        )
        table = cgutils.make_bytearray(orders)
        table = cgutils.global_constant(builder, builder.module.get_unique_name("orders"), table)
        order = self.new(builder.bitcast(table, cgutils.voidptr_t)).moved(mask)._bytes()
        return mask.popcount(), [each.permute(order) for each in vectors]

    def any(self) -> "Value":
        """Whether any bit is set, for use as a condition."""
        flags = self.builder.icmp_unsigned("!=", self.ir, self.ir.type(None))
        if isinstance(flags.type, ir.VectorType):
            lanes = self.builder.bitcast(flags, ir.IntType(LANES))
            flags = self.builder.icmp_unsigned("!=", lanes, lanes.type(0))
        return self.new(flags)

    def popcount(self) -> "Value":
        if self.ir.type == _INT64:
            return self._call("ctpop.i64")
        return self.partial_counts().whole_counts()

    def partial_counts(self) -> "Value":
        """The set bits of each lane, but with AVX2 of each byte. Up to 31 of these may be added."""
        if not _COUNTS_IN_BYTES:
            return self._call(f"ctpop.v{LANES}i32")
        return self._as(_BYTES)._call("ctpop.v32i8")._as(_WORDS)

    def whole_counts(self) -> "Value":
        """Turn `partial_counts` into a count for each lane."""
        if not _COUNTS_IN_BYTES:
            return self
        # LLVM takes five instructions to add up the bytes of a lane, and two are enough.
        ones = self.new(_BYTES([1] * 32))
        halves = self._as(_BYTES)._call("x86.avx2.pmadd.ub.sw", ones, result=_HALVES)
        return halves._call("x86.avx2.pmadd.wd", self.new(_HALVES([1] * 16)), result=_WORDS)

    def pinned(self) -> "Value":
        """Have it worked out here. LLVM would put off a sum, and run out of registers."""
        if not simd.HAS_AVX2:
            return self
        signature = ir.FunctionType(self.ir.type, [self.ir.type])
        return self.new(self.builder.asm(signature, "", "=v,0", [self.ir], side_effect=True))

    def widened(self) -> "Value":
        """With 64-bit lanes."""
        return self.new(self.builder.zext(self.ir, _WIDE))

    def _as(self, kind: Any) -> "Value":
        return self.new(self.builder.bitcast(self.ir, kind))

    def _bytes(self) -> "Value":
        """The bytes at this pointer, one in each lane."""
        narrow = self.builder.load(self._vector_address(0), align=1)
        return self.new(self.builder.zext(narrow, _WORDS))

    def _vector_address(self, index: int) -> Any:
        vectors = ir.VectorType(self.ir.type.pointee, LANES).as_pointer()
        return self.builder.gep(self.builder.bitcast(self.ir, vectors), [_INT64(index)])

    def _call(self, name: str, *others: "Value", result: Any = None) -> "Value":
        values = [self.ir, *(other.ir for other in others)]
        signature = ir.FunctionType(result or self.ir.type, [value.type for value in values])
        function = cgutils.get_or_insert_function(self.builder.module, signature, f"llvm.{name}")
        return self.new(self.builder.call(function, values))


class Mutable:
    """A value that may change inside a `loop`."""

    def __init__(self, first: Value) -> None:
        self._first, self._slot = first, cgutils.alloca_once_value(first.builder, first.ir)

    def get(self) -> Value:
        return self._first.new(self._first.builder.load(self._slot))

    def set(self, value: Value) -> None:
        value.builder.store(value.ir, self._slot)

    def add(self, value: Value) -> None:
        self.set((self.get() + value).pinned())


class BitCounts:
    """Sums of the set bits in each lane. Each may be given 3 vectors besides one in each turn."""

    def __init__(self, zero: Value, sums: int = 1) -> None:
        self._zero = zero
        self._partial, self._whole = ([Mutable(zero) for _ in range(sums)] for _ in range(2))

    def __getitem__(self, index: int) -> Value:
        return self._whole[index].get() + self._partial[index].get().whole_counts()

    def add(self, bits: Value, index: int = 0) -> None:
        self._partial[index].add(bits.partial_counts())

    def turns(self, count: Value) -> Iterator[Value]:
        """Make a loop from 0 to `count`, which empties the bytes before they can overflow."""
        if not _COUNTS_IN_BYTES:
            yield from loop(count.like(0), count)
            return
        for first in loop(count.like(0), count, _TURNS_IN_A_BYTE):
            yield from loop(first, count.minimum(first + _TURNS_IN_A_BYTE))
            for index, partial_sum in enumerate(self._partial):
                self._whole[index].set(self[index])
                partial_sum.set(self._zero)


def loop(start: Value, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
    """Make a loop that runs in the kernel. The body of a `for` over it is traced once."""
    limits = start.ir, start.like(stop).ir, start.like(step).ir
    ascends = isinstance(step, Value) or step > 0
    with cgutils.for_range_slice(start.builder, *limits, inc=ascends) as (index, _):
        yield start.new(index)


def loop_while(condition: Callable[[], Value]) -> Iterator[None]:
    """Make a loop that runs in the kernel for as long as `condition` holds."""
    builder = (first := condition()).builder
    body, end = builder.append_basic_block(), builder.append_basic_block()
    builder.cbranch(first.ir, body, end)
    builder.position_at_end(body)
    yield
    builder.cbranch(condition().ir, body, end)
    builder.position_at_end(end)


def when(condition: Value) -> Iterator[None]:
    """Make code that runs in the kernel only if `condition` holds."""
    with condition.builder.if_then(condition.ir):
        yield


def switch(value: Value, cases: Sequence[_Case]) -> Iterator[_Case]:
    """Make a branch for each case, the last being the default. The body is traced for each."""
    builder = value.builder
    *branches, end = (builder.append_basic_block() for _ in range(len(cases) + 1))
    choice = builder.switch(value.ir, branches[-1])
    for case, branch in zip(cases, branches, strict=True):
        choice.add_case(value.like(int(case)).ir, branch)
        builder.position_at_end(branch)
        yield case
        builder.branch(end)
    builder.position_at_end(end)


def traced(function: Callable[..., None]) -> Callable[..., None]:
    """Make a function of `Value`s, or of named tuples of them, callable from kernels."""

    parameters = list(inspect.signature(function).parameters.values())

    def emit(builder: Any, *values: Any) -> Any:
        # A function of its own has all the registers to itself.
        signature = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        code = ir.Function(builder.module, signature, builder.module.get_unique_name("traced"))
        code.linkage = "internal"
        code.attributes.add("noinline")
        code.attributes.add("optsize")  # Keeps LLVM from unrolling loops that are short.
        code.attributes.alignstack = 4 * LANES  # Or spilled vectors may straddle cache lines.
        inner = ir.IRBuilder(code.append_basic_block())
        function(*map(partial(_argument, inner), parameters, code.args))
        inner.ret_void()
        builder.call(code, values)
        return cgutils.voidptr_t(None)

    return simd.primitive(types.none, emit, parameters)


def _argument(builder: Any, parameter: inspect.Parameter, value: Any) -> object:
    if parameter.annotation is Value:
        return Value(builder, value)
    return parameter.annotation(*(Value(builder, x) for x in cgutils.unpack_tuple(builder, value)))
