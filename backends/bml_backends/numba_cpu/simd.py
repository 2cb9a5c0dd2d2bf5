"""Vectors, raw pointers and bit counting for Numba. This is the only module that speaks LLVM.

LLVM lowers these to AVX-512, AVX2, SSE2 or NEON, whichever the machine has. Words are int64
throughout, because Numba turns mixed signed and unsigned arithmetic into floats.
"""

import inspect
import operator
from collections.abc import Callable
from typing import Any, Protocol

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8 if "+avx512f" in cpu_target.target_context.codegen().magic_tuple()[2] else 4

_INDEX, _WORD = ir.IntType(32), ir.IntType(64)
_VECTOR = ir.VectorType(_WORD, LANES)


class Vector(Protocol):
    """`LANES` words. Shifts move every lane by the same count, from 0 to 63, and fill with 0."""

    def __and__(self, other: "Vector") -> "Vector": ...
    def __or__(self, other: "Vector") -> "Vector": ...
    def __xor__(self, other: "Vector") -> "Vector": ...
    def __add__(self, other: "Vector") -> "Vector": ...
    def __invert__(self) -> "Vector": ...
    def __lshift__(self, count: int) -> "Vector": ...
    def __rshift__(self, count: int) -> "Vector": ...


class Pointer(Protocol):
    """The address of an array element. Unlike an array's, a negative index looks backwards."""

    def __getitem__(self, index: int) -> int: ...
    def __setitem__(self, index: int, value: int) -> None: ...


class _VectorType(types.Type):  # type: ignore[misc]
    pass


_vector_type = _VectorType("Vector")
register_model(_VectorType)(lambda manager, type_: models.PrimitiveModel(manager, type_, _VECTOR))


def _primitive(result: Any = None) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Make `emit(builder, *values)` callable from kernels, without the builder.

    With no `result` type given, the result has the type of the first argument.
    """

    def register(emit: Callable[..., Any]) -> Callable[..., Any]:
        def typer(*arguments: Any) -> Any:
            return (result or types.unliteral(arguments[0]))(*map(types.unliteral, arguments))

        _, *parameters = inspect.signature(emit).parameters.values()
        typer.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        type_callable(emit)(lambda context: typer)
        lower_builtin(emit, types.VarArg(types.Any))(
            lambda context, builder, signature, values: emit(builder, *values)
        )
        return emit

    return register


def _call(builder: Any, name: str, *values: Any, result: Any = None) -> Any:
    kind = values[0].type
    suffix = f"v{LANES}i64" if kind == _VECTOR else "i64"
    signature = ir.FunctionType(result or kind, [value.type for value in values])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, values)


def _shuffle(builder: Any, low: Any, high: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(low, high, ir.Constant(ir.VectorType(_INDEX, LANES), lanes))


def _vector_address(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def pointer_to(typing_context: Any, array: Any) -> Any:
    """The address of an array's first element. The array must outlive it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.make_array(array)(context, builder, values[0]).data

    return types.CPointer(array.dtype)(array), emit


@_primitive()
def offset(builder: Any, pointer: Any, elements: Any) -> Any:
    return builder.gep(pointer, [elements])


@_primitive(_vector_type)
def load(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(_vector_address(builder, pointer, index), align=8)


@_primitive(types.none)
def store(builder: Any, pointer: Any, index: Any, vector: Any) -> Any:
    builder.store(vector, _vector_address(builder, pointer, index), align=8)
    return cgutils.voidptr_t(None)


@_primitive(_vector_type)
def splat(builder: Any, word: Any) -> Any:
    """The same word in every lane."""
    first = builder.insert_element(_VECTOR(None), word, _INDEX(0))
    return _shuffle(builder, first, first, [0] * LANES)


@_primitive(types.int64)
def lane(builder: Any, vector: Any, index: Any) -> Any:
    return builder.extract_element(vector, index)


@_primitive()
def next_lanes(builder: Any, vector: Any, following: Any) -> Any:
    """Lanes 1, 2, … of `vector`, then lane 0 of `following`."""
    return _shuffle(builder, vector, following, list(range(1, LANES + 1)))


@_primitive()
def minimum(builder: Any, a: Any, b: Any) -> Any:
    return _call(builder, "smin", a, b)


@_primitive(types.int64)
def lane_sum(builder: Any, vector: Any) -> Any:
    return _call(builder, "vector.reduce.add", vector, result=_WORD)


@_primitive(types.int64)
def nonzero_lanes(builder: Any, vector: Any) -> Any:
    """A word whose bit k says whether lane k holds anything."""
    flags = builder.icmp_unsigned("!=", vector, _VECTOR(None))
    return builder.zext(builder.bitcast(flags, ir.IntType(LANES)), _WORD)


@_primitive()
def is_nonzero(builder: Any, vector: Any) -> Any:
    """1 in each lane that holds anything, else 0."""
    return builder.zext(builder.icmp_unsigned("!=", vector, _VECTOR(None)), _VECTOR)


@_primitive()
def popcount(builder: Any, bits: Any) -> Any:
    return _call(builder, "ctpop", bits)


@_primitive()
def funnel(builder: Any, low: Any, high: Any, start: Any) -> Any:
    """The 64 bits from bit `start % 64` of `low` on into `high`; for words or for vectors."""
    return _call(
        builder, "fshr", high, low, splat(builder, start) if low.type == _VECTOR else start
    )


@_primitive()
def trailing_zeros(builder: Any, word: Any) -> Any:
    return _call(builder, "cttz", word, cgutils.false_bit)


@_primitive()
def leading_zeros(builder: Any, word: Any) -> Any:
    return _call(builder, "ctlz", word, cgutils.false_bit)


def _overload(symbol: Callable[..., Any], instruction: str, *operands: Any) -> None:
    def match(*arguments: Any) -> Any:
        return _vector_type if tuple(map(types.unliteral, arguments)) == operands else None

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [value if value.type == _VECTOR else splat(builder, value) for value in values]
        return getattr(builder, instruction)(*vectors)

    typer = (lambda a, b: match(a, b)) if len(operands) == 2 else (lambda a: match(a))
    type_callable(symbol)(lambda context: typer)
    lower_builtin(symbol, *map(type, operands))(emit)


_overload(operator.and_, "and_", _vector_type, _vector_type)
_overload(operator.or_, "or_", _vector_type, _vector_type)
_overload(operator.xor, "xor", _vector_type, _vector_type)
_overload(operator.add, "add", _vector_type, _vector_type)
_overload(operator.iadd, "add", _vector_type, _vector_type)
_overload(operator.invert, "not_", _vector_type)
_overload(operator.lshift, "shl", _vector_type, types.int64)
_overload(operator.rshift, "lshr", _vector_type, types.int64)
