"""The two densities at which traffic changes: where free flow ends, and where traffic slows."""

import math
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from bml._util import checks
from bml._util.errors import InputTypeError
from bml.analysis.grouping import rows_by_model, table_of
from bml.model.model import Model, model_labels


class Summarised(Protocol):
    """What is needed of a `Sweep`."""

    summary: pd.DataFrame


class _Crossing(NamedTuple):
    density: float = math.nan
    error: float = math.nan
    below: float = math.nan
    above: float = math.nan
    reason: str = ""


_SLOWING = ["p_c", "p_c_error", "below", "above", "reason"]
_FREE_FLOW = [f"p_free{part}" for part in ("", "_error", "_below", "_above", "_reason")]


def critical_density(sweep: Summarised, level: float = 0.5) -> pd.DataFrame:
    """Estimate, for each size, where free flow ends and where the mean velocity falls to `level`.

    The paper's p_c is the first of these, the column `p_free`. The column `p_c` is the second. Runs
    need not jam there, since congestion and noise also slow them.

    Args:
        sweep: A result with several densities.
        level: The mean final velocity that defines `p_c`.

    Returns:
        A row for each model and share of H cars. `p_c` is where the mean final velocity falls to
        `level`, interpolated linearly between the densities `below` and `above`. `p_c_error`
        combines the errors of their velocities with their distance apart. Where there is no
        estimate these are NaN, and `reason` says why. `p_free` is where half of the runs reach free
        flow, and has the same four companions, such as `p_free_error`. Both depend on the runs'
        length, `cycles`.

    Examples:
        >>> result = bml.sweep(32, [0.2, 0.3, 0.4, 0.5], every="log")
        >>> bml.critical_density(result)[["size", "p_free", "p_c"]].round(2)
           size  p_free   p_c
        0    32    0.31  0.42
    """
    summary = getattr(sweep, "summary", None)
    if not isinstance(summary, pd.DataFrame):
        raise InputTypeError(f"give a result of sweep or open_sweep, not {type(sweep).__name__}")
    level = checks.fraction("level", level)
    parameters = getattr(sweep, "parameters", {})
    cycles, rows = parameters.get("cycles", math.nan), []
    shares = summary.get("h_share", pd.Series(parameters.get("h_share", 0.5), summary.index))
    for model, alike in rows_by_model(summary.sort_values("density")).items():
        for share, points in alike.groupby(shares):
            rows.append(
                {"size": model.size}
                | dict(zip(_SLOWING, _slowing(points, level), strict=True))
                | dict(zip(_FREE_FLOW, _end_of_free_flow(model, share, points), strict=True))
                | {"cycles": cycles, **model_labels(model)}
                | ({"h_share": share} if "h_share" in summary else {})
            )
    return table_of(rows)


def _slowing(points: pd.DataFrame, level: float) -> _Crossing:
    curve = points[["density", "final_velocity", "final_velocity_sem"]]
    return _crossing("the mean final velocity", curve, level)


def _end_of_free_flow(model: Model, h_share: object, points: pd.DataFrame) -> _Crossing:
    if not model.is_deterministic:
        cause = "open edges end" if model.is_open else "noise ends"
        return _Crossing(reason=f"{cause} all free flow")
    curve = points.reindex(columns=["density", "free_flow_fraction", "instances"])
    share, runs = curve["free_flow_fraction"], curve.pop("instances")
    curve["error"] = (share * (1 - share) / (runs - 1)) ** 0.5
    crossing = _crossing("the share in free flow", curve, 0.5)
    if crossing.reason and model.diagonals == 1 and h_share not in (0, 1):
        return _Crossing(
            reason="with coprime sides, two species never flow freely; "
            "take sides with a common factor"
        )
    return crossing


def _crossing(name: str, curve: pd.DataFrame, level: float) -> _Crossing:
    """`curve` has the density, the value and its error."""
    p, v, error = curve.dropna().to_numpy().T
    if len(p) < 2:
        return _Crossing(reason="it takes two densities with two instances each; add some")
    high = v > level
    falls = np.flatnonzero(high[:-1] & ~high[1:])
    if not len(falls):
        return _Crossing(
            reason=f"{name} does not fall through {level} from p = {p[0]:g} to {p[-1]:g}; "
            f"add {'higher' if high[-1] else 'lower'} densities"
        )
    if len(falls) > 1:
        return _Crossing(reason=f"{name} falls through {level} more than once; add instances")
    i = falls[0]
    width, drop = p[i + 1] - p[i], v[i] - v[i + 1]
    way = (v[i] - level) / drop
    sampling_error = width / drop * math.hypot((1 - way) * error[i], way * error[i + 1])
    grid_error = width / math.sqrt(12)  # A sharp fall could be anywhere between the two.
    return _Crossing(p[i] + way * width, math.hypot(sampling_error, grid_error), p[i], p[i + 1])
