"""The named variables of a point, the same in its netCDF file and in its `xarray.Dataset`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bml.evolution import NEVER
from bml.settling import OUTCOMES
from bml.sweeps.means import ensemble_means
from bml.sweeps.parameters import Point
from bml.sweeps.tally import Rows, Tally

_MEANINGS = {
    "t": "time in steps",
    "D_parallel": "mean of 2 d_parallel / (Lp)^2",
    "D_perp": "mean of d_perp / (L^2 p)",
    "D": "mean of D_parallel + D_perp",
    "velocity": "mean velocity since the previous sample",
    "instance": "number of the instance",
    "outcome": "state at the end time",
    "settled_at": "step of the first settled sample",
    "h_cars": "number of H cars",
    "v_cars": "number of V cars",
    "final_velocity": "velocity over the last cycle; 1 in free flow, 0 in a jam",
    "t_mark": "time in steps",
    "d_perp": "d_perp of each instance",
}


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: NDArray[Any]
    attributes: dict[str, str]


def attributes(point: Point) -> dict[str, int | float | str]:
    # A seed may have 128 bits, which no netCDF integer holds.
    return vars(point) | {"seed": str(point.seed)}


def by_time(point: Point, tally: Tally) -> dict[str, Variable]:
    series = {"t": point.every * np.arange(point.samples, dtype=np.int64)}
    return _described(("t",), series | ensemble_means(point, tally.sums, len(tally)))


def by_instance(point: Point, rows: Rows) -> dict[str, Variable]:
    columns = {
        "instance": rows["instance"],
        "outcome": np.array(OUTCOMES)[rows["outcome"]],
        "settled_at": np.where(rows["settled_at"] == NEVER, np.nan, rows["settled_at"]),
        "h_cars": rows["h_cars"],
        "v_cars": rows["v_cars"],
        "final_velocity": rows["final_velocity"],
    }
    return (
        _described(("instance",), columns)
        | _described(("t_mark",), {"t_mark": point.every * point.marks})
        | _described(("instance", "t_mark"), {"d_perp": rows["d_perp"]})
    )


def _described(dimensions: tuple[str, ...], arrays: dict[str, Any]) -> dict[str, Variable]:
    def meaning(name: str) -> str:
        return _MEANINGS.get(name) or f"standard error of {name.removesuffix('_sem')}"

    return {
        name: Variable(dimensions, np.array(values, order="C"), {"long_name": meaning(name)})
        for name, values in arrays.items()
    }
