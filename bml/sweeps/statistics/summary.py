"""One row of a sweep's summary, from the rows of a point's instances."""

import math

import numpy as np

from bml._util.arrays import Floats
from bml.analysis.fit import Z_95
from bml.model.model import model_labels
from bml.model.parameters import OPTIONAL_AXES, among, as_columns, in_column_order
from bml.runs.schedule import NEVER
from bml.runs.settling import FREE_FLOW, OUTCOMES
from bml.sweeps.parameters import Instances, Point
from bml.sweeps.statistics.ensemble_sums import Rows

SummaryRow = dict[str, float]

_FEW = 100
_STEADY = "steady_velocity", "steady_D_parallel", "steady_D_perp"
_STEADY_WHEN_OPEN = "steady_outflow", "steady_density"


def summarise(point: Point, rows: Rows, missing: list[Instances]) -> SummaryRow:
    names = [outcome.replace("-", "_") for outcome in OUTCOMES]
    counts = dict(zip(names, np.bincount(rows["outcome"], minlength=3).tolist(), strict=True))
    line: SummaryRow = {
        "size": point.model.size,
        "density": point.density,
        "instances": len(rows),
        **counts,
    }
    line["missing"] = sum(map(len, missing))

    settled_at = rows["settled_at"][rows["outcome"] == FREE_FLOW]
    cycles = settled_at[settled_at >= 0] / point.model.cycle
    line["cycles_to_free_flow"], line["cycles_to_free_flow_sem"] = _mean_and_sem(cycles)
    line["cycles_to_free_flow_median"] = float(np.median(cycles)) if len(cycles) else math.nan
    line["final_velocity"], line["final_velocity_sem"] = _mean_and_sem(rows["final_velocity"])
    for name, count in counts.items():
        line |= _share(name, count, len(rows))
    periodic = rows["period_velocity"][rows["period"] != NEVER]
    line |= model_labels(point.model) | {"periodic": len(periodic)}
    line |= _share("periodic", len(periodic), len(rows))
    means = {"period_velocity": periodic} | {name: rows[name] for name in _STEADY}
    means["steady_D"] = rows["steady_D_parallel"] + rows["steady_D_perp"]
    means |= {name: rows[name] for name in _STEADY_WHEN_OPEN if point.model.is_open}
    line |= as_columns(among(OPTIONAL_AXES, point.values))
    for name, values in means.items():
        line[name], line[f"{name}_sem"] = _mean_and_sem(values)
    return {name: line[name] for name in in_column_order(line)}


def _share(name: str, count: int, runs: int) -> SummaryRow:
    low, high = wilson_interval(count, runs)
    fraction = count / runs if runs else math.nan
    return {f"{name}_fraction": fraction, f"{name}_low": low, f"{name}_high": high}


def wilson_interval(count: int, trials: int) -> tuple[float, float]:
    """The 95 % interval of a fraction; unlike count ± error, it is sound at 0 and at `trials`."""
    if not trials:
        return 0.0, 1.0
    centre, scale = count + Z_95**2 / 2, trials + Z_95**2
    half = Z_95 * math.sqrt(count * (trials - count) / trials + Z_95**2 / 4)
    low, high = (centre - half) / scale, (centre + half) / scale
    return low if count else 0.0, high if count < trials else 1.0


def _mean_and_sem(values: Floats) -> tuple[float, float]:
    n = len(values)
    mean = exact_sum(values) / n if n else math.nan
    squares = exact_sum((values - mean) ** 2)
    return mean, math.sqrt(squares / (n * (n - 1))) if n > 1 else math.nan


def exact_sum(values: Floats) -> float:
    """As `math.fsum`, it rounds once, so every machine gets the same bits. It is much faster.

    Each pass splits off leading digits that add up without error (Rump, Ogita and Oishi, 2008).
    """
    parts = []
    while len(values) > _FEW and 0 < (largest := np.abs(values).max()) < 2.0**900:
        scale = math.ldexp(1, math.frexp(largest)[1] + (len(values) + 1).bit_length())
        leading = (scale + values) - scale
        parts.append(leading.sum())
        values = (rest := values - leading)[rest != 0]
    return math.fsum([*parts, *values[values != 0].tolist()])
