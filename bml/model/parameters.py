"""The table of parameters.

Checks, flags and their help, the axes of a sweep, file names, manifests, the identity of a
checkpoint, columns, labels and docs/parameters.md are all made from this table.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, NamedTuple

from bml._util import checks

Part = Literal["model", "recipe", "run"]


class Parameter(NamedTuple):
    name: str
    part: Part
    """Whether it belongs to the rule, to the random start, or to a run's length and sampling."""
    default: Any
    """None if it must be given."""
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
    """Whether a backend must name this part of the rule in `model_features` to be given it."""

    @property
    def flag(self) -> str:
        return f"--{self.name.replace('_', '-')}"


_ROWS = [
    Parameter(
        "density",
        "recipe",
        None,
        checks.fraction,
        "P",
        "The cars per cell of a random start, from 0 to 1.",
        axis="densities",
        label="density $p$",
        symbol="p",
    ),
    Parameter(
        "cycles",
        "run",
        100.0,
        checks.cycles,
        "C",
        "The length of a run, in cycles of twice as many steps as the longer side has cells.",
    ),
    Parameter("seed", "run", 0, checks.seed, "N", "Selects an ensemble, and its noise."),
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
    Parameter("h_share", "recipe", 0.5, checks.fraction, "F", "The share of H cars, from 0 to 1."),
    Parameter(
        "exact",
        "recipe",
        False,
        checks.flag,
        "",
        "Place exact numbers of cars, instead of deciding each cell by chance.",
    ),
]

PARAMETERS = {row.name: row for row in _ROWS}
RULE = [row.name for row in _ROWS if row.part == "model"]
RECIPE = [row.name for row in _ROWS if row.part == "recipe"]
AXES = [row.name for row in _ROWS if row.axis]
OPT_IN = [name for name in RULE if PARAMETERS[name].is_opt_in]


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


def in_column_order(names: Iterable[str]) -> list[str]:
    """Newer parameters go last, for programs that count the columns of a table."""
    return sorted(names, key=lambda name: name in OPT_IN)
