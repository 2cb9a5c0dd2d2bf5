"""The table of parameters.

Checks, flags and their help, the axes of a sweep, file names, manifests, the identity of a
checkpoint, columns, labels and docs/parameters.md are all made from this table.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

from bml._util import checks

Part = Literal["model", "recipe", "run", "sweep"]
REQUIRED = ...


class Parameter(NamedTuple):
    name: str
    part: Part
    """The rule, the random start, a run's length and sampling, or what only a sweep does."""
    default: Any
    """`REQUIRED` if it has none."""
    check: Callable[[str, object], Any]
    metavar: str
    meaning: str
    axis: str = ""
    """If a sweep can vary it, the argument of `sweep` that lists its values."""
    label: str = ""
    """On the axis of a figure."""
    symbol: str = ""
    """In file names and short tables, if that is not its name."""
    is_opt_in: bool = True
    """A table has such an axis as a column only where it is used. A backend is given such a part
    of the rule only if its `model_features` name it."""

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"


_ROWS = [
    Parameter(
        "density",
        "recipe",
        REQUIRED,
        checks.fraction,
        "P",
        "The cars per cell of a random start, from 0 to 1.",
        axis="densities",
        label="density $p$",
        symbol="p",
        is_opt_in=False,
    ),
    Parameter(
        "cycles",
        "run",
        100.0,
        checks.cycles,
        "C",
        "The length of a run, in cycles. On an L × L square, a cycle is 2L steps.",
    ),
    Parameter("seed", "run", 0, checks.seed, "N", "Selects the random starts and the noise."),
    Parameter(
        "every",
        "run",
        2,
        checks.sampling,
        "N|log",
        "The steps between samples. With log the gap grows, which is much faster.",
    ),
    Parameter(
        "skip",
        "model",
        0.0,
        checks.fraction,
        "X",
        "The chance that a car which could move stays where it is.",
        axis="skips",
        label="chance of skipping",
        is_opt_in=False,
    ),
    Parameter(
        "turn",
        "model",
        0.0,
        checks.fraction,
        "X",
        "The chance that a car takes the other species' direction for one step.",
        axis="turns",
        label="chance of turning",
        is_opt_in=False,
    ),
    Parameter(
        "inflow",
        "model",
        None,
        checks.optional_fraction,
        "A",
        "Opens the edges. A car enters each empty cell at the left and the top with this chance.",
        axis="inflows",
        label=r"inflow $\alpha$",
    ),
    Parameter(
        "h_share",
        "recipe",
        0.5,
        checks.fraction,
        "F",
        "The share of H cars in a random start, from 0 to 1.",
        axis="h_shares",
        label="share of H cars",
        symbol="h",
    ),
    Parameter(
        "exact",
        "recipe",
        False,
        checks.flag,
        "",
        "Place exact numbers of cars, instead of deciding each cell by chance.",
    ),
    Parameter(
        "stalls",
        "sweep",
        0,
        checks.stalls,
        "N",
        "How many avalanches to set off, one after another, in each run that ends in free flow.",
    ),
]

PARAMETERS = {row.name: row for row in _ROWS}
RULE = [row.name for row in _ROWS if row.part == "model"]
RECIPE = [row.name for row in _ROWS if row.part == "recipe"]
AXES = [row.name for row in _ROWS if row.axis]
OPT_IN = [name for name in RULE if PARAMETERS[name].is_opt_in]
OPTIONAL_AXES = [name for name in AXES if PARAMETERS[name].is_opt_in]


def check_fields(record: object) -> None:
    """Replace each field of a frozen dataclass that is a parameter by its checked value."""
    for name, value in vars(record).items():
        if name in PARAMETERS:
            object.__setattr__(record, name, PARAMETERS[name].check(name, value))


def among(names: Iterable[str], values: Mapping[Any, Any]) -> dict[str, Any]:
    """The values of those of `names` that `values` has."""
    return {name: values[name] for name in names if name in values}


def stated(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those that differ from their defaults, which are all that names and manifests hold."""
    return {name: value for name, value in values.items() if value != PARAMETERS[name].default}


def as_columns(values: Mapping[str, Any]) -> dict[str, Any]:
    """Those that a table lists, which leaves out the optional axes that have their defaults."""
    used = stated(among(OPTIONAL_AXES, values))
    return {name: x for name, x in values.items() if name not in OPTIONAL_AXES or name in used}


def in_column_order(names: Iterable[str]) -> list[str]:
    """Newer parameters go last, for programs that count the columns of a table."""
    return sorted(names, key=lambda name: name in OPTIONAL_AXES)
