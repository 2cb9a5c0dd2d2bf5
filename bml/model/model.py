"""The geometry and the rule's parameters. Nothing else works out a cycle or a number of cells."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import total_ordering
from typing import Any, Literal

from bml._util import checks
from bml._util.errors import InputValueError
from bml.model.parameters import RULE, among, as_columns, check_fields, stated

ModelKind = Literal["square", "rectangle", "noisy", "open"]


@total_ordering
@dataclass(frozen=True)
class Model:
    """The lattice that the cars drive on, and the noise in their rule.

    Attributes:
        shape: The numbers of rows and of columns.
        skip: The chance that a car which could move stays where it is.
        turn: The chance that a car takes the other species' direction for one step.
        inflow: None for a torus. With open edges, the chance that a car enters an empty entrance.

    Examples:
        >>> model = bml.Model((89, 144))
        >>> model.cells, model.cycle, model.diagonals
        (12816, 288, 1)
    """

    shape: tuple[int, int]
    skip: float = 0.0
    turn: float = 0.0
    inflow: float | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", checks.lattice_shape(self.shape))
        check_fields(self)

    def __lt__(self, other: "Model") -> bool:
        if not isinstance(other, Model):
            return NotImplemented
        return _sort_key(self) < _sort_key(other)

    @classmethod
    def square(cls, size: object) -> "Model":
        """Return the model without noise on a torus of `size` × `size` cells."""
        side = checks.lattice_size(size)
        return cls((side, side))

    @property
    def size(self) -> int:
        """The side L of a square, or the longer side of a rectangle."""
        return max(self.shape)

    @property
    def cells(self) -> int:
        """The number of cells."""
        return math.prod(self.shape)

    @property
    def cycle(self) -> int:
        """The steps in which a free car drives the length of the longer side."""
        return 2 * self.size

    @property
    def diagonals(self) -> int:
        """The number of counter-diagonals."""
        return sum(self.shape) - 1 if self.is_open else math.gcd(*self.shape)

    @property
    def is_square(self) -> bool:
        """Whether the lattice has as many rows as columns."""
        return self.shape[0] == self.shape[1]

    @property
    def is_open(self) -> bool:
        """Whether cars enter and leave at the edges, instead of wrapping round."""
        return self.inflow is not None

    @property
    def is_deterministic(self) -> bool:
        """Whether this is a torus without noise. Open edges always count as random."""
        return not chances(self)

    def steps_in(self, cycles: object) -> int:
        """Convert cycles, which may be fractional, to the nearest number of steps."""
        steps = checks.cycles("cycles", cycles) * self.cycle
        if steps > checks.MAX_TIME:
            most = checks.MAX_TIME // self.cycle
            raise InputValueError(f"cycles must be at most {most}, not {cycles}")
        return round(steps)


def _sort_key(model: Model) -> list[Any]:
    """The torus comes before open edges."""
    return [-1 if value is None else value for value in vars(model).values()]


def checked_model(size: object, values: Mapping[Any, Any] | None = None) -> Model:
    """`values` may hold the parameters of the rule, by name, among others."""
    return Model(checks.lattice_shape(size), **among(RULE, values or {}))


def model_of(labels: Mapping[Any, Any]) -> Model:
    """From a point's attributes or a row of a table. Early files give nothing but a size."""
    shape = (labels.get(side, labels["size"]) for side in ("rows", "columns"))
    rule = among(RULE, labels).items()  # In a table, the inflow of a torus is NaN.
    return checked_model(tuple(shape), {k: x for k, x in rule if x is not None and x == x})


def model_labels(model: Model) -> dict[str, int | float]:
    """What such attributes and rows hold besides the size."""
    rows, columns = model.shape
    return {"rows": rows, "columns": columns, **as_columns(among(RULE, vars(model)))}


def size_argument(model: Model) -> checks.Size:
    """As it is given in Python: 64, or (89, 144)."""
    return model.size if model.is_square else model.shape


def size_text(model: Model) -> str:
    """As it is written on the command line: 64, or 89x144."""
    return str(model.size) if model.is_square else "{}x{}".format(*model.shape)


def chances(model: Model) -> dict[str, float]:
    """The kinds of noise that it has, and its inflow if it is open."""
    return stated(among(RULE, vars(model)))


def is_noisy(model: Model) -> bool:
    """Whether its cars have events of their own, whatever happens at the entrances."""
    return bool(chances(model).keys() - {"inflow"})


def describe_model(model: Model) -> str:
    shape = f"L = {model.size}" if model.is_square else size_text(model)
    return ", ".join([shape, *(f"{name} {chance:g}" for name, chance in chances(model).items())])


def kind_of(model: Model) -> ModelKind:
    """Each kind has kernels of its own, and so is tested and timed on its own."""
    if not model.is_deterministic:
        return "open" if model.is_open else "noisy"
    return "square" if model.is_square else "rectangle"
