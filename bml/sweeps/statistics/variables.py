"""The variables and attributes of a point. Its Dataset, its file and the docs follow these."""

from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bml.model.parameters import PARAMETERS, RECIPE, RULE, stated
from bml.runs.schedule import NEVER
from bml.runs.settling import OUTCOMES
from bml.sweeps.parameters import Point

Array = NDArray[Any]

SIZE = object()
"""As the default of an attribute, it stands for the attribute `size`."""


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    meaning: str
    dtype: DTypeLike = np.float64
    """As it is held in memory."""
    show: Callable[[Array], Array] = np.asarray
    """From that form to the one in files and Datasets."""
    read: Callable[[Array], Array] = np.asarray
    """The way back."""
    default: object = None
    """What it is in a file from before it was added."""
    needs: str = ""
    """If only some points have it, the parameter that those use."""


class Attribute(NamedTuple):
    meaning: str
    of: Callable[[Point], int | float | str | None]
    default: object = None
    """What it is in a file from before it was added."""


def _with_nan_for_never(times: Array) -> Array:
    return np.where(times == NEVER, np.nan, times)


def _with_never_for_nan(times: Array) -> Array:
    return np.nan_to_num(times, nan=NEVER)


def _optional(meaning: str) -> Variable:
    return Variable(("instance",), meaning, default=np.nan)


def _attribute(name: str) -> Attribute:
    """A file holds a flag as 0 or 1."""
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
    show, read = _with_nan_for_never, _with_never_for_nan
    return Variable(("instance", "stall"), meaning, np.int64, show, read, needs="stalls")


VARIABLES = {
    "t": Variable(("t",), "time in steps", np.int64),
    **_mean("D_parallel", "mean of 2 d_parallel / (cells p^2)"),
    **_mean("D_perp", "mean of d_perp / (cells p)"),
    **_mean("D", "mean of D_parallel + D_perp"),
    **_mean("velocity", "mean velocity since the previous sample"),
    "instance": Variable(("instance",), "number of the instance", np.int64),
    "outcome": _coded("state at the end time", OUTCOMES),
    "settled_at": Variable(
        ("instance",),
        "step of the first settled sample",
        np.int64,
        show=_with_nan_for_never,
        read=_with_never_for_nan,
    ),
    "h_cars": Variable(("instance",), "number of H cars", np.int64),
    "v_cars": Variable(("instance",), "number of V cars", np.int64),
    "final_velocity": Variable(
        ("instance",), "velocity over the last cycle; 1 in free flow, 0 in a jam"
    ),
    "period": Variable(
        ("instance",),
        "steps in the period of an unsettled run",
        np.int64,
        show=_with_nan_for_never,
        read=_with_never_for_nan,
        default=NEVER,
    ),
    "period_velocity": _optional("velocity over one period"),
    "steady_velocity": _optional("velocity over the second half of the run"),
    "steady_D_parallel": _optional("mean of D_parallel over the second half of the run"),
    "steady_D_perp": _optional("mean of D_perp over the second half of the run"),
    "t_mark": Variable(("t_mark",), "time in steps", np.int64),
    # d_perp is at most the number of cells, which is at most 2**30.
    "d_perp": Variable(("instance", "t_mark"), "d_perp of each instance", np.int32),
    **_mean("car_density", "mean of the cars per cell", "inflow"),
    **_mean("outflow", "mean outflow since the previous sample", "inflow"),
    "steady_outflow": Variable(
        ("instance",), "outflow over the second half of the run", needs="inflow"
    ),
    "steady_density": Variable(
        ("instance",), "mean cars per cell over the second half of the run", needs="inflow"
    ),
    "lost_moves": _by_stall("moves that each avalanche cost"),
    "duration": _by_stall("steps that each avalanche lasted"),
    "last_avalanche": _coded("outcome of the last avalanche", (*OUTCOMES, "none"), "stalls"),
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
    **{name: _attribute(name) for name in (*RULE, *RECIPE, "stalls") if name != "density"},
}


def attributes(point: Point) -> dict[str, Any]:
    """A parameter that only some points use is left out of the others."""
    unused = {variable.needs for variable in VARIABLES.values()} - stated(point.values).keys()
    return {
        name: attribute.of(point) for name, attribute in ATTRIBUTES.items() if name not in unused
    }


def variables_for(used: Collection[str]) -> dict[str, Variable]:
    """Those of points that use these parameters."""
    return {name: v for name, v in VARIABLES.items() if not v.needs or v.needs in used}


def by_instance(point: Point) -> dict[str, Variable]:
    variables = variables_for(stated(point.values))
    return {name: v for name, v in variables.items() if v.dimensions[0] == "instance"}


@lru_cache(maxsize=256)
def row_type(point: Point) -> np.dtype[np.void]:
    """The record that is kept of each instance."""
    lengths = {"t_mark": len(point.marks), "stall": point.stalls}
    return np.dtype(
        [
            (name, v.dtype, tuple(lengths[dimension] for dimension in v.dimensions[1:]))
            for name, v in by_instance(point).items()
        ]
    )
