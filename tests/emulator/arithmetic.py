"""The PTX instructions that only compute, on arrays with an element for each thread.

The only floating point is that of doubles whose rounding is spelled out, since the assembler may
fuse the others. In Numba's kernels those would mean that signed and unsigned integers were mixed.
"""

import operator

import numpy as np

from tests.emulator.errors import EmulatorError, UnsupportedError

TYPES = {"pred": np.dtype(bool)} | {
    f"{kind}{bits}": np.dtype(f"{'i' if kind == 's' else 'u'}{bits // 8}")
    for kind in "bsu"
    for bits in (8, 16, 32, 64)
}
DOUBLE = np.dtype(np.float64)
U32, U64, PREDICATE = TYPES["u32"], TYPES["u64"], TYPES["pred"]


def _bits(x):
    return 8 * x.dtype.itemsize


def _twice_as_wide(dtype):
    return np.dtype(f"{dtype.kind}{2 * dtype.itemsize}")


def _wide_product(a, b):
    return a.astype(_twice_as_wide(a.dtype)) * b


def _high_product(a, b):
    if _bits(a) == 64:
        x, y, half = a.astype(U64), b.astype(U64), np.uint64(2**32 - 1)
        middle = (x >> 32) * (y & half) + ((x & half) * (y & half) >> 32)
        high = (
            (x >> 32) * (y >> 32)
            + (middle >> 32)
            + ((x & half) * (y >> 32) + (middle & half) >> 32)
        )
        return (high - (a < 0) * y - (b < 0) * x).astype(a.dtype)
    return _wide_product(a, b) >> _bits(a)


def _remainder(a, b):
    if not b.all():
        raise EmulatorError("division by zero")
    return np.fmod(a, b)


def _shift(shift):
    # NumPy, like PTX, shifts everything out when the distance is the width or more.
    return lambda a, distance: shift(a, np.minimum(distance, _bits(a)).astype(a.dtype))


def _funnel(left, clamp):
    def funnel(low, high, distance):
        distance = np.minimum(distance, 32) if clamp else distance & 31
        both = high.astype(U64) << 32 | low
        return both << distance >> 32 if left else both >> distance

    return funnel


def _field_mask(like, length):
    return ~(~np.zeros(1, like.dtype) << (length & 255).astype(like.dtype))


def _extract_field(a, position, length):
    if a.dtype.kind == "i":
        raise UnsupportedError("signed bit fields are not implemented")
    return a >> (position & 255) & _field_mask(a, length)


def _insert_field(field, base, position, length):
    mask = _field_mask(base, length) << (position & 255)
    return base & ~mask | field << (position & 255) & mask


def _permute_bytes(low, high, selectors):
    if (selectors & 0x8888).any():
        raise UnsupportedError("replicating the sign of a byte is not implemented")
    both = high.astype(U64) << 32 | low
    return sum((both >> 8 * (selectors >> 4 * k & 7) & 255) << 8 * k for k in range(4))


def _look_up(a, b, c, table):
    """Bit 4a + 2b + c of the table is the result for those three bits."""
    rows = (row for row in range(8) if table[0] >> row & 1)
    terms = ((a if n & 4 else ~a) & (b if n & 2 else ~b) & (c if n & 1 else ~c) for n in rows)
    return sum(terms, start=np.zeros(1, a.dtype))


def _truncate(a):
    """What does not fit goes to the nearest integer that does, and NaN to the lowest."""
    fits, limits = np.abs(a) < 2**63, np.iinfo(np.int64)
    return np.where(fits, a.astype(np.int64), np.where(a > 0, limits.max, limits.min))


_COMPARISONS = "eq", "ne", "lt", "le", "gt", "ge"
# Each operand is of the instruction's own type (T), twice as wide (W), u32 (U) or a predicate (P).
_OPERATIONS = {
    "mov": ("T", lambda a: a),
    "cvta.to.global": ("T", lambda a: a),
    "add": ("TT", operator.add),
    "sub": ("TT", operator.sub),
    "abs": ("T", np.abs),
    "neg": ("T", operator.neg),
    "mul.lo": ("TT", operator.mul),
    "mul.hi": ("TT", _high_product),
    "mul.wide": ("TT", _wide_product),
    "mad.lo": ("TTT", lambda a, b, c: a * b + c),
    "mad.wide": ("TTW", lambda a, b, c: _wide_product(a, b) + c),
    "div": ("TT", lambda a, b: (a - _remainder(a, b)) // b),
    "rem": ("TT", _remainder),
    "min": ("TT", np.minimum),
    "max": ("TT", np.maximum),
    "and": ("TT", operator.and_),
    "or": ("TT", operator.or_),
    "xor": ("TT", operator.xor),
    "not": ("T", operator.invert),
    "lop3": ("TTTU", _look_up),
    "popc": ("T", np.bitwise_count),
    "shl": ("TU", _shift(operator.lshift)),
    "shr": ("TU", _shift(operator.rshift)),
    "shf.l.wrap": ("TTU", _funnel(left=True, clamp=False)),
    "shf.r.wrap": ("TTU", _funnel(left=False, clamp=False)),
    "shf.r.clamp": ("TTU", _funnel(left=False, clamp=True)),
    "bfe": ("TUU", _extract_field),
    "bfi": ("TTUU", _insert_field),
    "prmt": ("TTU", _permute_bytes),
    "selp": ("TTP", lambda a, b, condition: np.where(condition, a, b)),
    **{f"setp.{test}": ("TT", getattr(operator, test)) for test in _COMPARISONS},
}
_OF_DOUBLES = {
    "add.rn.f64": (operator.add, [DOUBLE, DOUBLE]),
    "mul.rn.f64": (operator.mul, [DOUBLE, DOUBLE]),
    "div.rn.f64": (operator.truediv, [DOUBLE, DOUBLE]),
    "mov.f64": (lambda a: a, [DOUBLE]),
    "cvt.rn.f64.s64": (lambda a: a.astype(DOUBLE), [TYPES["s64"]]),
    "cvt.rzi.s64.f64": (_truncate, [DOUBLE]),
}


def operation(statement):
    """Return the function that a statement computes, and the types of its inputs."""
    if of_doubles := _OF_DOUBLES.get(".".join([statement.name, *statement.modifiers])):
        # Threads that do not take part compute too, on whatever their registers hold.
        return np.errstate(all="ignore")(of_doubles[0]), of_doubles[1]
    *variant, last = statement.modifiers or ("",)
    name = ".".join([statement.name, *variant])
    if last in TYPES and statement.name == "cvt" and len(variant) == 1 and variant[0] in TYPES:
        return lambda a: a.astype(TYPES[variant[0]]), [TYPES[last]]
    if last not in TYPES or name not in _OPERATIONS:
        raise UnsupportedError(f"unknown opcode in `{statement.text}`")
    letters, function = _OPERATIONS[name]
    if len(statement.operands) != 1 + len(letters):
        raise UnsupportedError(f"unknown form of `{statement.text}`")
    types = {"T": TYPES[last], "U": U32, "P": PREDICATE}
    return function, [_twice_as_wide(TYPES[last]) if x == "W" else types[x] for x in letters]
