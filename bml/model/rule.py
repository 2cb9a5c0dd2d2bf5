"""The base class of a rule, and the grid and the planes that a rule works with."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from operator import and_, or_, xor
from typing import TYPE_CHECKING, Any, NoReturn, Self

from bml._util import checks
from bml._util.errors import InputTypeError, InputValueError

MOST_LAYERS, LONGEST_PERIOD, LONGEST_REACH, STREAMS = 6, 1024, 8, 128
CAR_PLANES = "h", "v"
BINARY_OPERATORS = {"&": and_, "|": or_, "^": xor}


class Plane(ABC):
    """One bit for every cell of a torus. Planes combine cell by cell with `&`, `|`, `^` and `~`."""

    __array_ufunc__ = None  # NumPy then leaves `array & plane` to the plane.

    def at(self, down: int, right: int) -> Self:
        """Return the plane in which cell (i, j) has the bit of cell (i + down, j + right)."""
        down, right = (
            checks.whole_number(f"an offset of `at`, {name},", offset, minimum=-checks.MAX_TIME)
            for name, offset in (("down", down), ("right", right))
        )
        return self._shifted(down, right)

    def sample(self, chance: float, stream: int) -> Self:
        """Return a plane that keeps each set bit with this `chance`, using the random `stream`."""
        return self._sampled(
            checks.fraction("the chance of `sample`", chance),
            checks.whole_number("the stream of `sample`", stream, maximum=STREAMS - 1),
        )

    def __and__(self, other: Self) -> Self:
        return self._combined("&", other)

    def __or__(self, other: Self) -> Self:
        return self._combined("|", other)

    def __xor__(self, other: Self) -> Self:
        return self._combined("^", other)

    __rand__, __ror__, __rxor__ = __and__, __or__, __xor__

    @abstractmethod
    def __invert__(self) -> Self: ...

    @abstractmethod
    def _combined(self, operator: str, other: object) -> Self: ...

    @abstractmethod
    def _shifted(self, down: int, right: int) -> Self: ...

    @abstractmethod
    def _sampled(self, chance: float, stream: int) -> Self: ...

    def __bool__(self) -> NoReturn:
        raise InputTypeError(
            "a plane has a bit for every cell, so `if`, `and`, `or` and `not` cannot test it; "
            "write `a & b`, `a | b` and `~a`, and choose with `(a & x) | (~a & y)`"
        )

    def _refuse(self, *others: object) -> NoReturn:
        raise InputTypeError(
            "a plane has no arithmetic, comparisons or indices; it has only `&`, `|`, `^`, `~`, "
            "`.at(down, right)` and `.sample(chance, stream)`"
        )

    if not TYPE_CHECKING:
        __eq__ = __ne__ = __lt__ = __le__ = __gt__ = __ge__ = __getitem__ = __setitem__ = _refuse
        __add__ = __radd__ = __sub__ = __rsub__ = __mul__ = __rmul__ = __neg__ = _refuse
        __lshift__ = __rshift__ = _refuse


class Grid:
    """The planes of a lattice as assignable attributes: `h`, `v` and the rule's layers."""

    _planes: dict[str, Plane]
    _as_plane: Callable[[object], Plane]

    def __init__(
        self, planes: dict[str, Plane], as_plane: Callable[[object], Plane], **others: object
    ) -> None:
        vars(self).update(_planes=planes, _as_plane=as_plane, **others)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return self._planes[self._known(name)]

    def __setattr__(self, name: str, plane: object) -> None:
        self._planes[self._known(name)] = self._as_plane(plane)

    def _known(self, name: str) -> str:
        if name == "shape":
            raise InputValueError("only `start` may read grid.shape, since a step fits every size")
        if name not in self._planes:
            raise InputValueError(
                f"the grid has no plane '{name}'; it has {', '.join(self._planes)}. "
                f'A rule names its layers as in layers = ("{name}",)'
            )
        return name


class Rule(ABC):
    """A variant of the model. Write its `step` once, and every backend runs it.

    The fields of a dataclass, or else the attributes of the object, are the rule's parameters.
    They name the rule in tables and in folders.

    Attributes:
        layers: The names of up to six more planes, which are bits 2, 3 and so on of a cell.
        period: The steps after which the rule repeats, at most 1024.
        pace: The moves that a free car makes in a step on average, which give the velocity 1.
        keeps_cars: Whether it is an error if a run gains or loses cars, or starts with a species
            that no step moves. If this is False, nothing is checked and the velocity is NaN.

    Examples:
        >>> class Rule184(bml.Rule):
        ...     period = pace = 1
        ...
        ...     def step(self, grid, t):
        ...         going = grid.h & ~grid.h.at(0, 1)
        ...         grid.h = grid.h ^ going | going.at(0, -1)
        ...         return going
        >>> bml.simulate([[1, 1, 0, 0]], steps=1, rule=Rule184()).lattice.tolist()
        [[1, 0, 1, 0]]
    """

    layers: Sequence[str] = ()
    period: int = 2
    pace: float = 0.5
    keeps_cars: bool = True

    @abstractmethod
    def step(self, grid: Grid, t: int) -> Plane | Sequence[Plane]:
        """Take one step by assigning to the planes of `grid`. `t` is the time modulo `period`.

        Return a plane, or a list of planes, whose set bits are the moves.
        """

    def start(self, grid: Grid) -> None:  # noqa: B027
        """Change a lattice before its first step. It may read `grid.shape` and assign arrays."""


def planes_of_moves(returned: object, kind: type[Plane]) -> list[Any]:
    """Check that a rule's `step` returned a plane or several, and return the planes as a list."""
    planes = list(returned) if isinstance(returned, list | tuple) else [returned]
    if not all(isinstance(plane, kind) for plane in planes):
        raise InputTypeError(
            f"step must return a plane, or a list of planes, whose set bits are the moves, "
            f"not {returned!r}"
        )
    return planes
