"""The paper's values beside ours, judged by one rule that was fixed before any run."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import pandas as pd
from scipy.stats import fisher_exact

from bml.analysis import Fit, NoFit
from bml.analysis.relaxation import PAPER_GAMMA
from bml.paper import published

RULE = (
    "A count agrees if Fisher's exact test gives p >= 0.05. Any other value agrees if it is within "
    "0.05 (the paper's rounding) plus two standard errors of the difference. The paper gives no "
    "errors, so its error is taken to be ours, scaled to its number of runs. A claim such as "
    "'> 1' agrees if our value is on that side, is unclear if it is on the other side by less "
    "than two such errors, and otherwise differs. By chance alone, up to one row in twenty differs."
)

Fits = Mapping[tuple[int, float], Fit | NoFit]

_SIGNIFICANCE = 0.05
_ERRORS = 2


class Row(NamedTuple):
    quantity: str
    size: str
    density: str
    paper: str
    ours: float = math.nan
    error: float = math.nan
    runs: str = "-"
    verdict: str = "not run"


class _Measurement(NamedTuple):
    """Our value, its error, and the error that the paper's number of runs would give."""

    ours: float
    error: float
    paper_error: float

    @property
    def margin(self) -> float:
        return _ERRORS * math.hypot(self.error, self.paper_error)


def compare(summary: pd.DataFrame, fixed: Fits, free: Fits) -> pd.DataFrame:
    """`fixed` holds the fits with γ = 1.1, and `free` those with γ fitted too."""
    return pd.DataFrame([*_counts(summary), *_fitted(fixed, free), *_trends(fixed)])


def _counts(summary: pd.DataFrame) -> Iterator[Row]:
    density, per = published.COUNT_DENSITY, published.COUNT_RUNS
    for size, theirs in published.NOT_CONVERGED.items():
        row = Row(f"not in free flow, per {per}", str(size), str(density), str(theirs))
        found = summary[(summary["size"] == size) & (summary["density"] == density)]
        if len(found):
            runs, flowing = found[["instances", "free_flow"]].to_numpy()[0].tolist()
            share = 1 - flowing / runs
            test = fisher_exact([[runs - flowing, flowing], [theirs, per - theirs]])
            row = row._replace(
                ours=per * (runs - flowing) / runs,
                error=per * math.sqrt(share * (1 - share) / runs),
                runs=str(runs),
                verdict="agrees" if test.pvalue >= _SIGNIFICANCE else "differs",
            )
        yield row


def _fitted(fixed: Fits, free: Fits) -> Iterator[Row]:
    exponents = dict.fromkeys(published.TAU, PAPER_GAMMA)
    for name, quantity, fits, values in (
        ("tau", f"tau in cycles, gamma = {PAPER_GAMMA}", fixed, published.TAU),
        ("gamma", "gamma, fitted freely", free, exponents),
    ):
        for (size, density), theirs in values.items():
            row = Row(quantity, str(size), str(density), str(theirs))
            fit = fits.get((size, density))
            if isinstance(fit, Fit):
                error = getattr(fit, f"{name}_error")
                paper_error = error * math.sqrt(fit.instances / published.CURVE_RUNS)
                value = _Measurement(getattr(fit, name), error, paper_error)
                row = _judged(row._replace(runs=str(fit.instances)), value)
            yield row._replace(verdict=str(fit)) if isinstance(fit, NoFit) else row


def _trends(fits: Fits) -> Iterator[Row]:
    """What the text says of Figure 4, as ratios of τ."""
    small, large = published.SIZES
    for p in published.TAU_DENSITIES:
        claim = "1" if p <= published.CURVES_SPLIT_ABOVE else "> 1"
        row = Row("ratio of tau between sizes", f"{large} / {small}", str(p), claim)
        yield _ratio(row, fits, (large, p), (small, p))
    before, last = published.TAU_DENSITIES[-2:]
    row = Row("ratio of tau between densities", str(large), f"{last} / {before}", "< 1")
    yield _ratio(row, fits, (large, last), (large, before))


def _ratio(row: Row, fits: Fits, *keys: tuple[int, float]) -> Row:
    upper, lower = (fits.get(key) for key in keys)
    if upper is None or lower is None:
        return row
    if isinstance(upper, NoFit) or isinstance(lower, NoFit):
        return row._replace(verdict=str(lower if upper else upper))
    ratio = upper.tau / lower.tau
    errors = [ratio * fit.tau_error / fit.tau for fit in (upper, lower)]
    paper_errors = [
        error * math.sqrt(fit.instances / published.TAU_RUNS[size])
        for error, fit, (size, _) in zip(errors, (upper, lower), keys, strict=True)
    ]
    value = _Measurement(ratio, math.hypot(*errors), math.hypot(*paper_errors))
    return _judged(row._replace(runs=f"{upper.instances} / {lower.instances}"), value)


def _judged(row: Row, value: _Measurement) -> Row:
    side, _, number = row.paper.rpartition(" ")
    excess = value.ours - float(number)
    if side:
        wrong_by = excess if side == "<" else -excess
        verdict = "agrees" if wrong_by < 0 else "unclear" if wrong_by < value.margin else "differs"
    else:
        verdict = "agrees" if abs(excess) <= published.ROUNDING + value.margin else "differs"
    return row._replace(ours=value.ours, error=value.error, verdict=verdict)
