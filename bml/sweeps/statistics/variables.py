"""The tables that define the variables and attributes in a point's Dataset and netCDF file."""

import json
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bml._util.checks import PER_CELL
from bml.model.model import rule_labels
from bml.model.parameters import CHANCES, PARAMETERS, RECIPE, stated
from bml.runs.schedule import NEVER
from bml.runs.settling import OUTCOMES
from bml.sweeps.parameters import Point

Array = NDArray[Any]

LATE, LATE_WHEN_OPEN = ("velocity", "D_parallel", "D_perp"), ("outflow", "density")
"""The quantities averaged over a run's second half: always, and only with open edges."""

SIZE = object()
"""A marker for `Attribute.default`: a file that lacks the attribute uses its `size` instead."""


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    meaning: str
    dtype: DTypeLike = np.float64
    """The type in which the variable is held in memory."""
    show: Callable[[Array], Array] = np.asarray
    """The function that converts values in memory to those in files and Datasets."""
    read: Callable[[Array], Array] = np.asarray
    """The function that converts values in files to those in memory."""
    default: object = None
    """The value to use when an older file lacks this variable."""
    needs: str = ""
    """The parameter that a point must use in order to have this variable, if any."""


class Attribute(NamedTuple):
    meaning: str
    of: Callable[[Point], int | float | str | None]
    default: object = None
    """The value to use when an older file lacks this attribute."""


def _integer_or_nan(meaning: str, default: int | None = None) -> Variable:
    """Return an integer variable by instance, whose value `NEVER` is NaN in files and Datasets."""
    return Variable(
        ("instance",),
        meaning,
        np.int64,
        show=lambda values: np.where(values == NEVER, np.nan, values),
        read=lambda values: np.nan_to_num(values, nan=NEVER),
        default=default,
    )


def _optional(meaning: str) -> Variable:
    return Variable(("instance",), meaning, default=np.nan)


def _attribute(name: str) -> Attribute:
    """Return the `Attribute` that stores the parameter `name`, with a boolean as 0 or 1."""
    row = PARAMETERS[name]
    return Attribute(
        row.meaning, lambda p: None if (x := p.values[name]) is None else +x, row.default
    )


def _mean(name: str, meaning: str, needs: str = "") -> dict[str, Variable]:
    error = Variable(("t",), f"standard error of {name}", needs=needs)
    return {name: Variable(("t",), meaning, needs=needs), f"{name}_sem": error}


def _coded(meaning: str, names: tuple[str, ...], needs: str = "") -> Variable:
    return Variable(
        ("instance",),
        meaning,
        np.int64,
        show=lambda codes: np.array(names)[codes],
        read=lambda texts: (texts[:, np.newaxis] == np.array(names, bytes)).argmax(axis=1),
        needs=needs,
    )


def _by_stall(meaning: str) -> Variable:
    return _integer_or_nan(meaning)._replace(dimensions=("instance", "stall"), needs="stalls")


VARIABLES = {
    "t": Variable(("t",), "time in steps", np.int64),
    **_mean("D_parallel", "mean of 2 d_parallel / (cells p^2)"),
    **_mean("D_perp", "mean of d_perp / (cells p)"),
    **_mean("D", "mean of D_parallel + D_perp"),
    **_mean("velocity", "mean velocity since the previous sample"),
    "instance": Variable(("instance",), "number of the instance", np.int64),
    "outcome": _coded("state at the end time", OUTCOMES),
    "settled_at": _integer_or_nan("step of the first settled sample"),
    "h_cars": Variable(("instance",), "number of H cars", np.int64),
    "v_cars": Variable(("instance",), "number of V cars", np.int64),
    "final_velocity": Variable(
        ("instance",), "velocity over the last cycle, or that of the settled state"
    ),
    "period": _integer_or_nan("steps in the period of an unsettled run", default=NEVER),
    "period_velocity": _optional("velocity over one period"),
    "late_velocity": _optional("velocity over the second half of the run"),
    "late_D_parallel": _optional("mean of D_parallel over the second half of the run"),
    "late_D_perp": _optional("mean of D_perp over the second half of the run"),
    "t_mark": Variable(("t_mark",), "time in steps", np.int64),
    # d_perp is at most the number of cells, which is at most 2**30.
    "d_perp": Variable(("instance", "t_mark"), "d_perp of each instance", np.int32),
    **_mean("car_density", "mean of the cars per cell", "inflow"),
    **_mean("outflow", "mean outflow since the previous sample", "inflow"),
    "late_outflow": Variable(
        ("instance",), "outflow over the second half of the run", needs="inflow"
    ),
    "late_density": Variable(
        ("instance",), "mean cars per cell over the second half of the run", needs="inflow"
    ),
    "lost_moves": _by_stall("moves that each avalanche cost"),
    "duration": _by_stall("steps that each avalanche lasted"),
    "last_avalanche": _coded("outcome of the last avalanche", (*OUTCOMES, "none"), "stalls"),
    "relaxed": Variable(("instance",), "1 if in free flow at time 0", np.int8, needs="relax"),
    "decided": Variable(
        ("instance",),
        "1 if examined for a jam and a period, 2 if for free flow too, and else 0",
        np.int8,
        default=0,
        needs="rule",
    ),
    **{
        f"late_{name}_drift": Variable(
            ("instance",),
            f"change in late_{name} from the third quarter of the run to the fourth",
            default=np.nan,
            needs="inflow" if name in LATE_WHEN_OPEN else "",
        )
        for name in (*LATE, *LATE_WHEN_OPEN)
    },
}
NO_AVALANCHE = len(OUTCOMES)

ATTRIBUTES = {
    "size": Attribute("the side L, or the longer side", lambda point: point.model.size),
    "density": Attribute("the nominal density p", lambda point: point.density),
    "seed": Attribute(
        "the seed, as text, since it may have 128 bits", lambda point: str(point.seed)
    ),
    "steps": Attribute("the length of each run", lambda point: point.steps),
    "every": Attribute("the steps between samples, or the text log", lambda point: point.every),
    "rows": Attribute("the number of rows", lambda point: point.model.shape[0], SIZE),
    "columns": Attribute("the number of columns", lambda point: point.model.shape[1], SIZE),
    **{name: _attribute(name) for name in (*CHANCES, *RECIPE, "stalls") if name != "density"},
}
_ONLY_WHERE_USED = {
    "noise": Attribute("the generator of events", lambda point: point.model.noise, PER_CELL),
    "relax": _attribute("relax"),
    "rule_digest": Attribute(
        "hashes of the rule's steps and start",
        lambda p: f"{p.model.rule.digest} {p.start_digest}".strip() if p.model.rule else None,
    ),
    "observers": Attribute(
        "the observed names and times",
        lambda p: json.dumps(p.observers.stored(with_answers=False)),
        "{}",
    ),
}
ATTRIBUTES |= _ONLY_WHERE_USED


def attributes(point: Point) -> dict[str, Any]:
    """Return a point's Dataset attributes, omitting those of features that it does not use."""
    unused = {variable.needs for variable in VARIABLES.values()} - stated(point.values).keys()
    unused |= {name for name, each in _ONLY_WHERE_USED.items() if each.of(point) == each.default}
    found = {name: each.of(point) for name, each in ATTRIBUTES.items() if name not in unused}
    return found | {name: _storable(x) for name, x in rule_labels(point.model).items()}


def _storable(field: Any) -> object:
    """Convert the value of a rule's field to a number or a text that netCDF can store."""
    is_number = isinstance(field, float) or (isinstance(field, int) and abs(field) < 2**63)
    return +field if is_number else str(field)


def variables_for(used: Collection[str]) -> dict[str, Variable]:
    """Return the variables of a point whose non-default parameters are named in `used`."""
    return {name: v for name, v in VARIABLES.items() if not v.needs or v.needs in used}


def by_instance(point: Point) -> dict[str, Variable]:
    variables = variables_for([*stated(point.values), *rule_labels(point.model)])
    return {name: v for name, v in variables.items() if v.dimensions[0] == "instance"}


@lru_cache(maxsize=256)
def row_type(point: Point) -> np.dtype[np.void]:
    """Return the structured dtype of the record that a sweep keeps for each run of `point`."""
    lengths = {"t_mark": len(point.marks), "stall": point.stalls}
    return np.dtype(
        [
            (name, v.dtype, tuple(lengths[dimension] for dimension in v.dimensions[1:]))
            for name, v in by_instance(point).items()
        ]
    )
