"""Where the final velocity collapses as the density rises."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bml._util import checks
from bml._util.errors import InputTypeError

if TYPE_CHECKING:
    from bml.sweeps.result import Sweep

_COLUMNS = ["size", "p_c", "p_c_error", "below", "above", "reason"]


def critical_density(sweep: "Sweep", level: float = 0.5) -> pd.DataFrame:
    """Estimate p_c for each size, as the density where the mean final velocity falls to `level`.

    Returns:
        A row for each size. `p_c` is interpolated linearly between the densities `below` and
        `above`. `p_c_error` combines the errors of their velocities with their distance apart.
        Where there is no estimate these are NaN, and `reason` says why.
    """
    summary = getattr(sweep, "summary", None)
    if not isinstance(summary, pd.DataFrame):
        raise InputTypeError(f"give a result of sweep or open_sweep, not {type(sweep).__name__}")
    level = checks.fraction("level", level)
    rows = [{"size": size} | _crossing(points, level) for size, points in summary.groupby("size")]
    return pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_COLUMNS[1:-1], float))


def _crossing(points: pd.DataFrame, level: float) -> dict[str, float | str]:
    columns = ["density", "final_velocity", "final_velocity_sem"]
    p, v, error = points[columns].dropna().sort_values("density").to_numpy().T
    if len(p) < 2:
        return {"reason": "it takes two densities with two instances each"}
    fast = v > level
    falls = np.flatnonzero(fast[:-1] & ~fast[1:])
    if not len(falls):
        return {"reason": f"the velocity does not fall through {level} from p = {p[0]} to {p[-1]}"}
    if len(falls) > 1:
        return {"reason": f"the velocity falls through {level} more than once; add instances"}
    i = falls[0]
    width, drop = p[i + 1] - p[i], v[i] - v[i + 1]
    way = (v[i] - level) / drop
    sampling_error = width / drop * math.hypot((1 - way) * error[i], way * error[i + 1])
    grid_error = width / math.sqrt(12)  # A sharp fall could be anywhere between the two.
    return {
        "p_c": p[i] + way * width,
        "p_c_error": math.hypot(sampling_error, grid_error),
        "below": p[i],
        "above": p[i + 1],
        "reason": "",
    }
