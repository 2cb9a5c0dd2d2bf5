"""What a rule computes with: planes, which have a bit in each cell, and numbers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from operator import and_, or_, xor
from typing import TYPE_CHECKING, Any, NoReturn, Self

from bml._util import checks
from bml._util.errors import InputTypeError

STREAMS = 128
BINARY_OPERATORS = {"&": and_, "|": or_, "^": xor}
_LARGEST_CONSTANT = 2**32


class Values(ABC):
    """A plane or a number. In arithmetic, a plane counts as 0 or 1."""

    __array_ufunc__ = None  # NumPy then leaves `array & plane` to the plane.

    def at(self, down: int, right: int) -> Self:
        """Return the values in which cell (i, j) has that of cell (i + down, j + right)."""
        down, right = (
            checks.whole_number(f"an offset of `at`, {name},", offset, minimum=-checks.MAX_TIME)
            for name, offset in (("down", down), ("right", right))
        )
        return self._shifted(down, right)

    def __add__(self, other: "Operand") -> "Number":
        return self.as_number(self).plus(self.as_number(other))

    __radd__ = __add__

    def __sub__(self, other: "Operand") -> "Number":
        return self.as_number(self).minus(self.as_number(other))

    def __rsub__(self, other: "Operand") -> "Number":
        return self.as_number(other).minus(self.as_number(self))

    def __gt__(self, other: "Operand") -> "Plane":
        return self.as_number(self).exceeds(self.as_number(other))

    def __lt__(self, other: "Operand") -> "Plane":
        return self.as_number(other).exceeds(self.as_number(self))

    def __ge__(self, other: "Operand") -> "Plane":
        return (self < other).negated()

    def __le__(self, other: "Operand") -> "Plane":
        return (self > other).negated()

    def __eq__(self, other: "Operand") -> "Plane":  # type: ignore[override]
        return (self >= other) & (self <= other)

    def __ne__(self, other: "Operand") -> "Plane":  # type: ignore[override]
        return (self < other) | (self > other)

    @abstractmethod
    def as_number(self, value: object) -> "Number":
        """Return a number, a plane or an integer as a number that combines with these values."""

    @abstractmethod
    def _shifted(self, down: int, right: int) -> Self: ...

    def __bool__(self) -> NoReturn:
        raise InputTypeError(
            "planes and numbers have a value in every cell, so `if`, `and`, `or`, `not`, `min` and "
            "`max` cannot test them; write `a & b`, `a | b` and `~a`, and use `bml.where`, "
            "`bml.minimum` and `bml.maximum`"
        )

    def _refuse(self, *others: object) -> NoReturn:
        raise InputTypeError(
            "planes and numbers have no products, shifts or indices; their arithmetic is `+`, `-`, "
            "comparisons, `bml.where`, `bml.minimum` and `bml.maximum`"
        )

    if not TYPE_CHECKING:
        __getitem__ = __setitem__ = __neg__ = __lshift__ = __rshift__ = _refuse
        __mul__ = __rmul__ = __truediv__ = __floordiv__ = __mod__ = _refuse


Operand = Values | int


class Plane(Values):
    """One bit for every cell of a torus. Planes combine cell by cell with `&`, `|`, `^` and `~`."""

    known: bool | None = None
    """The bit of every cell if the plane was made from False or True, and otherwise None."""

    def sample(self, chance: float, stream: int) -> Self:
        """Return a plane that keeps each set bit with this `chance`, using the random `stream`."""
        return self._sampled(
            checks.fraction("the chance of `sample`", chance),
            checks.whole_number("the stream of `sample`", stream, maximum=STREAMS - 1),
        )

    def __and__(self, other: Self | bool) -> Self:
        return self._combined("&", other)

    def __or__(self, other: Self | bool) -> Self:
        return self._combined("|", other)

    def __xor__(self, other: Self | bool) -> Self:
        return self._combined("^", other)

    __rand__, __ror__, __rxor__ = __and__, __or__, __xor__

    def negated(self) -> Self:
        """Return `~self`, which need not take an operation."""
        return ~self

    @abstractmethod
    def __invert__(self) -> Self: ...

    @abstractmethod
    def as_plane(self, value: object) -> Self:
        """Return a plane, True or False as a plane that combines with this one."""

    @abstractmethod
    def number_from(self, digits: Sequence[Self]) -> "Number":
        """Return the number that has these binary digits, the lowest first."""

    @abstractmethod
    def _combined(self, operator: str, other: object) -> Self: ...

    @abstractmethod
    def _sampled(self, chance: float, stream: int) -> Self: ...


class Number(Values):
    """An unsigned integer for every cell of a torus."""

    @abstractmethod
    def plus(self, other: Self) -> Self: ...

    @abstractmethod
    def minus(self, other: Self) -> Self:
        """Return the difference, or 0 where that would be negative."""

    @abstractmethod
    def exceeds(self, other: Self) -> Plane: ...

    @abstractmethod
    def or_else(self, is_chosen: Plane, other: Self) -> Self:
        """Return this number in the cells of `is_chosen`, and `other` in the rest."""

    @abstractmethod
    def minimum(self, other: Self) -> Self: ...

    @abstractmethod
    def maximum(self, other: Self) -> Self: ...

    @abstractmethod
    def digits_for(self, bits: int) -> list[Plane]:
        """Return so many binary digits, the lowest first. They are all 1 where it needs more."""

    def refuse_logic(self, *others: object, **options: object) -> NoReturn:
        raise InputTypeError(
            "`&`, `|`, `^`, `~`, `.sample` and the choice of `bml.where` take planes, not numbers; "
            "compare the number first, as in `(speed > 0) & cars`"
        )

    if not TYPE_CHECKING:
        __and__ = __or__ = __xor__ = __rand__ = __ror__ = __rxor__ = refuse_logic
        __invert__ = sample = refuse_logic


def constant(value: object) -> int:
    """Check an integer in a rule's arithmetic. False and True count as 0 and 1."""
    value = checks.plain(value)
    value = int(value) if isinstance(value, bool) else value
    return checks.whole_number("a number in a rule", value, maximum=_LARGEST_CONSTANT)


def minimum(a: Operand, b: Operand) -> Any:
    """Return the smaller of two numbers, planes or integers in each cell. This is for a rule.

    Returns:
        A plane if both are planes, an integer if both are integers, and otherwise a number.

    Examples:
        >>> class Ageing(bml.rules.Standard):
        ...     layers = {"age": 3}
        ...
        ...     def step(self, grid, t):
        ...         grid.age = bml.minimum(grid.age + grid.h, 5)
        ...         return super().step(grid, t)
        >>> (bml.simulate([[1, 1], [0, 0]], steps=9, rule=Ageing()).lattice >> 2).tolist()
        [[5, 5], [0, 0]]
    """
    if isinstance(a, Plane) and isinstance(b, Plane):
        return a & b
    if (values := _first_values(a, b)) is None:
        return min(constant(a), constant(b))
    return values.as_number(a).minimum(values.as_number(b))


def maximum(a: Operand, b: Operand) -> Any:
    """Return the larger of two numbers, planes or integers in each cell. This is for a rule.

    Returns:
        A plane if both are planes, an integer if both are integers, and otherwise a number.

    Examples:
        >>> bml.maximum(2, 3)
        3
    """
    if isinstance(a, Plane) and isinstance(b, Plane):
        return a | b
    if (values := _first_values(a, b)) is None:
        return max(constant(a), constant(b))
    return values.as_number(a).maximum(values.as_number(b))


def where(plane: Plane | bool, a: Operand, b: Operand) -> Any:
    """Return `a` in the cells whose bit of `plane` is set, and `b` in the rest. This is for a rule.

    Returns:
        A plane if `a` and `b` are planes, True or False, and otherwise a number.

    Examples:
        >>> class Marking(bml.rules.Standard):
        ...     layers = {"mark": 2}
        ...
        ...     def step(self, grid, t):
        ...         grid.mark = bml.where(grid.h, 3, grid.mark - 1)
        ...         return super().step(grid, t)
        >>> (bml.simulate([[1, 0, 0]], steps=3, rule=Marking()).lattice >> 2).tolist()
        [[1, 3, 0]]
    """
    if (values := _first_values(plane, a, b)) is None or isinstance(plane, bool):
        return a if checks.flag("the choice of `where`", plane) else b
    # In `start` the choice may be an array, which becomes a plane by joining one.
    is_chosen = plane if isinstance(plane, Plane) else (values >= 0) & plane
    if isinstance(a, Plane | bool) and isinstance(b, Plane | bool):
        return is_chosen & a | is_chosen.negated() & b
    return values.as_number(a).or_else(is_chosen, values.as_number(b))


def _first_values(*operands: object) -> Values | None:
    return next((each for each in operands if isinstance(each, Values)), None)
