"""Estimates two critical densities: where free flow ends, and where the velocity drops."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bml._util import checks
from bml._util.errors import InputTypeError, InputValueError
from bml.analysis.grouping import Summarised, rows_by_model, table_of
from bml.analysis.selection import FREE_FLOW_UNKNOWN
from bml.model.model import Model, model_labels, model_of


class _Crossing(NamedTuple):
    density: float = math.nan
    error: float = math.nan
    below: float = math.nan
    above: float = math.nan
    reason: str = ""


_SLOWING = ["p_c", "p_c_error", "below", "above", "reason"]
_FREE_FLOW = [f"p_free{part}" for part in ("", "_error", "_below", "_above", "_reason")]


def critical_density(
    sweep: Summarised, level: float = 0.5, *, cycles: float | Iterable[float] | None = None
) -> pd.DataFrame:
    """Estimate, for each size, where free flow ends and where the mean velocity falls to `level`.

    The first is the column `p_free`, which is the paper's critical density. The second is the
    column `p_c`, which is not the paper's: congestion and noise also slow the runs.

    Args:
        sweep: A result with several densities.
        level: The mean final velocity that defines `p_c`.
        cycles: One or more lengths of run, up to the sweep's own, which is the default. For a
            shorter run, `p_c` comes from the mean velocity over its last cycle, which is a little
            off for runs that settled within that cycle, and its error is an upper bound.

    Returns:
        A row for each length `cycles`, model and share of H cars. `p_free`, the paper's critical
        density, is where half of the runs reach free flow. `p_c` is where the mean final velocity
        falls to `level`, interpolated linearly between the densities `below` and `above`.
        `p_c_error` combines the errors of their velocities with their distance apart. Where there
        is no estimate these are NaN, and `reason` says why. `p_free` has the same four companions,
        such as `p_free_error`.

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
    longest, share = parameters.get("cycles", math.nan), parameters.get("h_share", 0.5)
    given: Any = checks.plain([longest] if cycles is None else cycles)
    lengths = list(given) if isinstance(given, Iterable) else [given]
    if cycles is not None:
        lengths = [checks.cycles("cycles", length) for length in lengths]
        if not lengths or not max(lengths) <= longest:
            raise InputValueError(f"cycles must list lengths up to the sweep's own, {longest:g}")
    rows = []
    for length in lengths:
        table = _summary_at(sweep, length) if length < longest else summary
        rows += _rows(table, level, length, share)
    return table_of(rows)


def _summary_at(sweep: Any, cycles: float) -> pd.DataFrame:
    """Return the summary, with its free-flow fraction and velocity as they were after `cycles`."""
    summary = sweep.summary[sweep.summary["instances"] > 0]
    rows = []
    for point in sweep.points():
        model, t = model_of(point.attrs), point["t"].to_numpy()
        end = model.steps_in(cycles)
        is_flowing = (point["outcome"] == "free-flow") & (point["settled_at"] <= end)
        weights = np.diff(t[t <= end].clip(t[t <= end][-1] - model.cycle))
        velocity, error = (
            np.average(x[weights > 0], weights=weights[weights > 0]) if len(weights) else math.nan
            for x in (
                point[k].to_numpy()[1 : len(weights) + 1] for k in ("velocity", "velocity_sem")
            )
        )
        rows.append((float(is_flowing.mean()), velocity, error))
    names = ["free_flow_fraction", "final_velocity", "final_velocity_sem"]
    return summary.drop(columns=names).join(pd.DataFrame(rows, summary.index, names))  # type: ignore[no-any-return]


def _rows(
    summary: pd.DataFrame, level: float, cycles: float, usual_share: float
) -> list[dict[str, Any]]:
    rows = []
    shares = summary.get("h_share", pd.Series(usual_share, summary.index))
    for model, alike in rows_by_model(summary.sort_values("density")).items():
        for share, points in alike.groupby(shares):
            rows.append(
                {"size": model.size}
                | dict(zip(_SLOWING, _slowing(model, points, level), strict=True))
                | dict(zip(_FREE_FLOW, _end_of_free_flow(model, share, points), strict=True))
                | {"cycles": cycles, **model_labels(model)}
                | ({"h_share": share} if "h_share" in summary else {})
            )
    return rows


def _slowing(model: Model, points: pd.DataFrame, level: float) -> _Crossing:
    if model.rule and points["final_velocity"].isna().all() and points["instances"].all():
        return _Crossing(reason="this rule has no velocity")
    curve = points[["density", "final_velocity", "final_velocity_sem"]]
    return _crossing("the mean final velocity", curve, level)


def _end_of_free_flow(model: Model, h_share: object, points: pd.DataFrame) -> _Crossing:
    if model.rule and points["free_flow"].isna().any():
        return _Crossing(reason=FREE_FLOW_UNKNOWN)
    if not model.rule and not model.is_deterministic:
        cause = "open edges end" if model.is_open else "noise ends"
        return _Crossing(reason=f"{cause} all free flow")
    curve = points.reindex(columns=["density", "free_flow_fraction", "instances"])
    share, runs = curve["free_flow_fraction"], curve.pop("instances")
    curve["error"] = (share * (1 - share) / (runs - 1)) ** 0.5
    crossing = _crossing("the share in free flow", curve, 0.5)
    if crossing.reason and not model.rule and model.diagonals == 1 and h_share not in (0, 1):
        return _Crossing(
            reason="with coprime sides, two species never flow freely; "
            "take sides with a common factor"
        )
    return crossing


def _crossing(name: str, curve: pd.DataFrame, level: float) -> _Crossing:
    """Find the density at which a curve of (density, value, error) falls through `level`."""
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
