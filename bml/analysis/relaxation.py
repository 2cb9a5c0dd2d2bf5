"""Fits D⊥ = A t^−γ exp(−t/τ) to an ensemble's mean, with errors from resampling its instances."""

import math
from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bml._util import checks
from bml._util.arrays import Flags, Floats, Ints
from bml._util.errors import InputTypeError, InputValueError
from bml.analysis.fit import Fit, NoFit
from bml.analysis.selection import FREE_FLOW_UNKNOWN, Selection, select_runs, tells_free_flow
from bml.model.model import model_of

if TYPE_CHECKING:
    import xarray as xr

PAPER_GAMMA = 1.1

Window = tuple[float, float | None]

_TIMES = 60
_MIN_INSTANCES = 10
_MIN_MARKS = 5
_MOST_LEFT_OUT = 0.25
_LARGER_SIZE_HELPS = 0.25
"""The highest density at which a larger lattice is advised for runs that never settle."""
_WINDOW_FACTOR = 1.5
_RESAMPLES = 400
_MAX_FAILED_RESAMPLES = _RESAMPLES // 20
_NEEDED = ("t", "D_perp", "outcome", "settled_at", "t_mark", "d_perp")


def fit_relaxation(
    point: "xr.Dataset", *, gamma: float | None = PAPER_GAMMA, window: Window = (1, None)
) -> Fit | NoFit:
    """Fit the truncated power law, by least squares on log D⊥ at 60 log-spaced times.

    Up to a quarter of the runs may never reach free flow. They are left out, and the fit says so.

    Args:
        point: From `Sweep.point`, or a point's netCDF file opened with xarray.
        gamma: The exponent to hold fixed, or None to fit it too.
        window: The first and last time, in cycles. None for the last means the time at which
            only 10 % of the runs are unsettled.

    Returns:
        A `Fit`, or a `NoFit` if the data do not support one.

    Examples:
        >>> point = bml.sweep(256, 0.15, every="log").point(256, 0.15)
        >>> fit = bml.fit_relaxation(point)
        >>> [round(tau, 1) for tau in (fit.tau, *fit.tau_interval)]
        [3.4, 2.9, 4.1]
    """
    gamma, window = checked_options(gamma, window)
    if any(name not in getattr(point, "variables", ()) for name in _NEEDED):
        raise InputTypeError("give a whole point of a sweep, as in result.point(1024, 0.25)")
    total = point.sizes["instance"]
    if reason := _why_nothing_decays(point):
        return NoFit(reason)
    selection = select_runs(point)
    if np.count_nonzero(~selection.kept) > _MOST_LEFT_OUT * total:
        if window[1] is None or (point["outcome"] == "jammed").any():
            return _too_few_relax(point)
        not_flowing = int((point["outcome"] != "free-flow").sum())
        selection = Selection(np.ones(total, bool), "", not_flowing, np.zeros(0, np.int64))
    if total < _MIN_INSTANCES:
        return NoFit(f"it takes {_MIN_INSTANCES} instances, and there are only {total}; add more")
    everyone, kept = np.arange(total), int(selection.kept.sum())

    ensemble = _FittedRuns(point, selection.kept, gamma, earliest=window[0] / _WINDOW_FACTOR)
    best = ensemble.fit(everyone, window)
    if isinstance(best, NoFit):
        return best
    attempts = [ensemble.fit(drawn, window) for drawn in _resamples(total)]
    others = np.array([(a.rate, a.gamma) for a in attempts if not isinstance(a, NoFit)])
    if len(others) < _RESAMPLES - _MAX_FAILED_RESAMPLES:
        failure = next(a for a in attempts if isinstance(a, NoFit))
        return NoFit(
            f"too few runs carry it, so add instances; on resampling them, {failure.reason}"
        )
    rate_error, gamma_error = others.std(axis=0, ddof=1).tolist()
    if best.rate <= 2 * rate_error:
        return NoFit(
            "the window shows no exponential cutoff, as 1/τ is not two errors above zero; "
            "add instances, or end the window later"
        )
    fit = Fit(
        tau=1 / best.rate,
        tau_error=rate_error / best.rate**2,
        gamma=best.gamma,
        gamma_error=gamma_error if gamma is None else 0.0,
        amplitude=math.exp(best.log_amplitude),
        window=best.window,
        instances=kept,
        left_out=total - kept,
        note=_note(selection),
        tau_window_range=_window_range(ensemble, everyone, best.window),
    )
    return _unless_doubtful(fit, point, selection, gamma, window)


def _why_nothing_decays(point: "xr.Dataset") -> str:
    """Return why a point's D⊥ is not known to decay to zero in free flow, or "" if it does."""
    model = model_of(point.attrs)
    if not tells_free_flow(point):
        cause = "with open edges" if model.is_open else "under noise"
        levels_off = f"{cause} D levels off and does not decay; use the summary's late values"
        return FREE_FLOW_UNKNOWN if model.rule else levels_off
    if model.diagonals == 1 and not model.is_square:
        return "with coprime sides D_perp never changes; take sides with a common factor"
    is_flowing = (point["outcome"] == "free-flow") & (point["t_mark"] >= point["settled_at"])
    if model.rule and (is_flowing & (point["d_perp"] > 0)).any():
        return "D_perp does not vanish in this rule's free flow; use the median time to free flow"
    return ""


def _unless_doubtful(
    fit: Fit, point: "xr.Dataset", selection: Selection, gamma: float | None, window: Window
) -> Fit | NoFit:
    """Return `fit`, unless τ would leave its interval if the doubtful runs only lacked time."""
    if not len(selection.doubtful):
        return fit
    kept = selection.kept.copy()
    kept[selection.doubtful] = True
    other = _FittedRuns(point, kept, gamma, window[0]).fit(np.arange(len(kept)), window)
    if not isinstance(other, NoFit) and other.rate >= 1 / fit.tau_interval[1]:
        return fit
    return NoFit("τ depends on runs that are still undecided; give more cycles")


def _too_few_relax(point: "xr.Dataset") -> NoFit:
    total = point.sizes["instance"]
    jams, unsettled = (int((point["outcome"] == name).sum()) for name in ("jammed", "unsettled"))
    if jams >= unsettled:
        return NoFit(
            f"{jams} of {total} runs jam, so the mean does not decay to zero; take a lower density"
        )
    larger = ", a larger size" * (point.attrs.get("density", 1) <= _LARGER_SIZE_HELPS)
    return NoFit(
        f"{unsettled} of {total} runs never settle{f' and {jams} jam' if jams else ''}; "
        f"give more cycles{larger} or a lower density"
    )


def _note(selection: Selection) -> str:
    parts = [f"left out: {selection.left_out}"] if selection.left_out else []
    if selection.cut_short:
        parts.append(f"kept: {selection.cut_short} that may only need more cycles")
    return "; ".join(parts)


def _window_range(
    ensemble: "_FittedRuns", everyone: Ints, window: tuple[float, float]
) -> tuple[float, float]:
    firsts, lasts = ((end / _WINDOW_FACTOR, end, end * _WINDOW_FACTOR) for end in window)
    fits = [ensemble.fit(everyone, moved) for moved in product(firsts, lasts)]
    taus = [1 / fit.rate for fit in fits if not isinstance(fit, NoFit) and fit.rate > 0]
    return min(taus), max(taus)


def checked_options(gamma: object, window: object) -> tuple[float | None, Window]:
    exponent = None if gamma is None else checks.real_number("gamma", gamma)
    if exponent is not None and abs(exponent) > 10:
        raise InputValueError(f"gamma must be between -10 and 10, not {gamma}")
    if not isinstance(window, tuple | list | np.ndarray) or len(window) != 2:
        raise InputTypeError(f"window must be (first, last) in cycles, not {window!r}")
    first = checks.real_number("the window's start", window[0])
    last = None if window[1] is None else checks.real_number("the window's end", window[1])
    if first <= 0 or (last is not None and last <= first):
        raise InputValueError(f"the window must start after 0 and end later still, not {window}")
    return exponent, (first, last)


class _Solution(NamedTuple):
    log_amplitude: float
    rate: float
    """The decay rate 1/τ. The fit is linear in the rate, so its errors are well behaved."""
    gamma: float
    window: tuple[float, float]


class _FittedRuns:
    def __init__(
        self, point: "xr.Dataset", kept: Flags, gamma: float | None, earliest: float
    ) -> None:
        cycle = model_of(point.attrs).cycle
        self._kept, self._gamma = kept, gamma
        self._t = point["t"].to_numpy() / cycle
        self._mean = point["D_perp"].to_numpy()
        self._settled_at = np.nan_to_num(point["settled_at"].to_numpy() / cycle, nan=np.inf)
        marks = point["t_mark"].to_numpy() / cycle
        first = max(0, marks.searchsorted(earliest) - 1)
        self._marks = marks[first:]
        self._d_perp = point["d_perp"].to_numpy()[:, first:].astype(np.int64)
        self._total = self._d_perp.sum(axis=0)

    def fit(self, drawn: Ints, window: Window) -> _Solution | NoFit:
        """Fit the mean D⊥ of the runs `drawn`. An open end of `window` is set from those runs."""
        first, last = window
        tenth, left_out = len(drawn) // 10, int((~self._kept[drawn]).sum())
        if not len(drawn := drawn[self._kept[drawn]]):
            return NoFit("no run reaches free flow")
        if last is None:
            # Runs that are left out count towards the tenth, but some others must outlast it.
            rank = len(drawn) - 1 - max(tenth - left_out, tenth // 4, min(tenth, 4))
            last = float(np.partition(self._settled_at[drawn], rank)[rank])
            if last > self._t[-1]:
                return NoFit("over 10 % of the runs never settle; give more cycles, or a window")
        if last > self._t[-1]:
            return NoFit(
                f"the window ends after the runs do, at {self._t[-1]:g} cycles; end it sooner"
            )
        if np.count_nonzero((self._marks >= first) & (self._marks <= last)) < _MIN_MARKS:
            return NoFit(
                f"the window from {first:g} to {last:.3g} cycles holds too few samples; "
                "start it earlier, sample more often, or take a larger size or density"
            )

        samples = nearest_samples(self._t, np.geomspace(first, last, _TIMES)).clip(1)
        t = self._t[samples]
        # Instances are known at the marks only, so the full mean is scaled by their ratio there.
        everyone = len(self._d_perp)
        drawn_total = (
            np.bincount(drawn, minlength=everyone) @ self._d_perp * (everyone / len(drawn))
        )
        ratio = np.divide(
            drawn_total, self._total, out=np.ones(len(self._total)), where=self._total > 0
        )
        mean = self._mean[samples] * np.interp(t, self._marks, ratio)
        if not (mean > 0).all():
            return NoFit("the mean is zero within the window; end it sooner")

        terms, log_mean = [np.ones(_TIMES), -t], np.log(mean)
        if self._gamma is None:
            terms.append(-np.log(t))
        else:
            log_mean += self._gamma * np.log(t)
        log_amplitude, rate, *free = np.linalg.lstsq(np.transpose(terms), log_mean)[0].tolist()
        gamma = free[0] if self._gamma is None else self._gamma
        return _Solution(log_amplitude, rate, gamma, (first, last))


def nearest_samples(t: Floats, times: Floats) -> Ints:
    """Return the indices into `t`, which begins with 0, of the samples nearest to `times`."""
    is_even = math.isclose(t[-1], t[1] * (len(t) - 1))
    # Dividing settles a tie as stored fits did, and does not read a long series.
    numbers = times / t[1] if is_even else np.interp(times, t, np.arange(len(t)))
    return np.rint(numbers).astype(np.int64)


def _resamples(instances: int) -> Iterator[Ints]:
    # NumPy keeps a bit generator's raw stream the same in every release.
    bits = np.random.Philox(key=0)
    for _ in range(_RESAMPLES):
        yield (bits.random_raw(instances) % instances).astype(np.int64)
