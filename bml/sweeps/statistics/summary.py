"""Computes a point's row in the summary table from the records of its runs."""

import math
from typing import Any

import numpy as np

from bml._util.arrays import Floats
from bml.analysis.ensemble_tests import Change, censored_median, is_drifting, mean_and_sem
from bml.analysis.fit import Z_95
from bml.model.model import model_labels
from bml.model.parameters import OPTIONAL_AXES, among, as_columns, in_column_order
from bml.model.rule import ALL_DECIDED
from bml.runs.schedule import NEVER
from bml.runs.settling import FREE_FLOW, JAMMED, OUTCOMES, UNSETTLED
from bml.sweeps.parameters import Instances, Point
from bml.sweeps.statistics.ensemble_sums import Rows
from bml.sweeps.statistics.late_values import late_window
from bml.sweeps.statistics.variables import LATE, LATE_WHEN_OPEN

SummaryRow = dict[str, Any]


def summarise(point: Point, rows: Rows, missing: list[Instances]) -> SummaryRow:
    names = [outcome.replace("-", "_") for outcome in OUTCOMES]
    counts = dict(zip(names, np.bincount(rows["outcome"], minlength=3).tolist(), strict=True))
    periodic = rows["period_velocity"][rows["period"] != NEVER]
    unknown = dict.fromkeys(_unknown_counts(point, rows), math.nan)
    counts |= among(names, unknown)
    line: SummaryRow = {
        "size": point.model.size,
        "density": point.density,
        "instances": len(rows),
        **counts,
    }
    line["missing"] = sum(map(len, missing))

    cycles = np.zeros(0) if "free_flow" in unknown else _cycles_to_free_flow(point, rows)
    line["cycles_to_free_flow"], line["cycles_to_free_flow_sem"] = mean_and_sem(cycles)
    line["cycles_to_free_flow_median"] = float(np.median(cycles)) if len(cycles) else math.nan
    line["final_velocity"], line["final_velocity_sem"] = mean_and_sem(rows["final_velocity"])
    for name, count in counts.items():
        line |= _share(name, count, len(rows))
    line |= model_labels(point.model) | {"periodic": unknown.get("periodic", len(periodic))}
    line |= _share("periodic", line["periodic"], len(rows))
    line |= as_columns(among(OPTIONAL_AXES, point.values))
    line |= {"relaxed": int(rows["relaxed"].sum())} if point.relax else {}
    means = {"period_velocity": periodic}
    means |= _late(point, rows, "") | _late(point, rows, "_drift")
    for name in point.observers.value_names(rows.dtype.names):
        if rows[name].ndim == 2:
            means[name] = rows[name][:, -1].astype(float)
    for name, values in means.items():
        line[name], line[f"{name}_sem"] = mean_and_sem(values)
    line["drifting"] = _drifts(point, rows, line)
    for name, outcome in ("median_to_free_flow", FREE_FLOW), ("median_to_jam", JAMMED):
        has_arrived = (rows["outcome"] == outcome) & (rows["settled_at"] != NEVER)
        times = np.where(has_arrived, rows["settled_at"], np.inf) / point.model.cycle
        found = censored_median(times, point.steps / point.model.cycle)
        # Earlier versions found the jams of a rule, but not their times.
        is_untimed = outcome == JAMMED and has_arrived.sum() < counts["jammed"]
        if names[outcome] in unknown or (point.model.rule and is_untimed):
            found = math.nan, math.nan, math.nan
        line[name], line[f"{name}_low"], line[f"{name}_high"] = found
    line["late_from"], line["late_to"] = (t / point.model.cycle for t in late_window(point))
    return {name: line[name] for name in in_column_order(line)}


def _unknown_counts(point: Point, rows: Rows) -> list[str]:
    """Return the names of the counts that these runs cannot tell."""
    if rule := point.model.rule:
        tells_free_flow = rows["decided"] == ALL_DECIDED
        if rule.free_velocity and tells_free_flow.all():
            return []
        # The other runs count free flow as unsettled and periodic, so the two kinds do not add up.
        unknown = ["free_flow", "unsettled", "periodic"] if tells_free_flow.any() else ["free_flow"]
        return unknown if rows["decided"].all() else [*unknown, "jammed", "periodic"]
    # Formats 1 and 2 have neither periods nor late values.
    is_unexamined = (rows["outcome"] == UNSETTLED) & np.isnan(rows["late_D_perp"])
    return ["periodic"] if point.model.is_deterministic and is_unexamined.any() else []


def _cycles_to_free_flow(point: Point, rows: Rows) -> Floats:
    """Return the times of the runs that reach free flow, or none while a slower run may follow."""
    is_flowing = rows["outcome"] == FREE_FLOW
    never_flows = (rows["outcome"] == JAMMED) | (rows["period"] != NEVER)
    has_time = is_flowing & (rows["settled_at"] != NEVER)
    is_decided = (has_time | never_flows).all()
    return np.asarray(rows["settled_at"][has_time & is_decided] / point.model.cycle)


def _late(point: Point, rows: Rows, suffix: str) -> dict[str, Floats]:
    values = {name: rows[f"late_{name}{suffix}"] for name in LATE}
    values["D"] = values["D_parallel"] + values["D_perp"]
    values |= {k: rows[f"late_{k}{suffix}"] for k in LATE_WHEN_OPEN if point.model.is_open}
    return {f"late_{name}{suffix}": each for name, each in values.items()}


def _drifts(point: Point, rows: Rows, line: SummaryRow) -> bool | None:
    if len(rows) and (rows["settled_at"] != NEVER).all():
        return False
    names = ["velocity", "D", *LATE_WHEN_OPEN * point.model.is_open]
    if point.model.rule and not point.model.rule.keeps_cars:
        names.remove("velocity")
    changes = [
        Change(line[f"late_{k}"], line[f"late_{k}_drift"], line[f"late_{k}_drift_sem"])
        for k in names
    ]
    # A settled run counts with its last state, so runs that go on settling are a drift too.
    if (is_late := rows["settled_at"] > point.steps // 2).any():
        changes.append(Change(1, *mean_and_sem(is_late.astype(float))))
    return is_drifting(changes, len(rows))


def _share(name: str, count: float, runs: int) -> SummaryRow:
    low, high = (math.nan, math.nan) if math.isnan(count) else wilson_interval(int(count), runs)
    fraction = count / runs if runs else math.nan
    return {f"{name}_fraction": fraction, f"{name}_low": low, f"{name}_high": high}


def wilson_interval(count: int, trials: int) -> tuple[float, float]:
    """Return Wilson's 95 % interval for `count / trials`, which is valid even at 0 and 1."""
    if not trials:
        return 0.0, 1.0
    centre, scale = count + Z_95**2 / 2, trials + Z_95**2
    half = Z_95 * math.sqrt(count * (trials - count) / trials + Z_95**2 / 4)
    low, high = (centre - half) / scale, (centre + half) / scale
    return low if count else 0.0, high if count < trials else 1.0
