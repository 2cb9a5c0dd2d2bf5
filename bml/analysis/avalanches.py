"""Means, distributions and power laws of avalanches.

A chain is the sequence of avalanches in one run. Avalanches within a chain are correlated, and
different chains are independent, so every error here comes from the scatter between chains.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bml._util import checks
from bml._util.arrays import Floats, Ints
from bml._util.errors import InputTypeError, InputValueError
from bml.analysis.fit import NoFit

if TYPE_CHECKING:
    import xarray as xr

SPACING = {"lost_moves": 1, "duration": 2}
"""The quantities measured for each avalanche, and the gap between their possible values."""

_BINS_PER_DOUBLING = 2
_FEWEST_CHAINS = 5
_STEEPEST = 20.0
_TERMS = 4096


class AvalancheMeans(NamedTuple):
    chains: int
    avalanches: int
    """The number of avalanches that ended in free flow. Only these enter the means."""
    jammed: int
    unsettled: int
    lost_moves: float
    lost_moves_sem: float
    duration: float
    duration_sem: float


class LogHistogram(NamedTuple):
    edges: Ints
    """The edges of the bins. A bin holds its lower edge, but not its upper one."""
    centres: Floats
    density: Floats
    """The share of the avalanches in each bin, divided by the bin's width."""
    error: Floats


class PowerLaw(NamedTuple):
    """A fitted probability density `at_first` · (x / first)^−exponent, for `first` ≤ x ≤ `last`."""

    exponent: float
    error: float
    first: int
    last: int
    at_first: float


def completed(point: "xr.Dataset", name: str) -> Floats:
    """Return the avalanches' values of `name`, with a row for each run that has avalanches.

    An avalanche that did not end in free flow has no true size or duration, and is NaN.
    """
    values, ending = point[name].to_numpy().copy(), point["last_avalanche"].to_numpy()
    lengths = np.count_nonzero(~np.isnan(values), axis=1)
    [cut_off] = np.nonzero((lengths > 0) & (ending != "free-flow"))
    values[cut_off, lengths[cut_off] - 1] = np.nan
    return np.asarray(values[lengths > 0])


def avalanche_means(point: "xr.Dataset") -> AvalancheMeans:
    """Return a point's mean lost moves and duration, with its counts of avalanches by outcome."""
    lost_moves, ending = completed(point, "lost_moves"), point["last_avalanche"].to_numpy()
    means = [*mean_over_chains(lost_moves), *mean_over_chains(completed(point, "duration"))]
    if unsettled := int(np.count_nonzero(ending == "unsettled")):
        means = [math.nan] * len(means)  # The longest avalanches would be missing from them.
    return AvalancheMeans(
        len(lost_moves),
        int(np.count_nonzero(~np.isnan(lost_moves))),
        int(np.count_nonzero(ending == "jammed")),
        unsettled,
        *means,
    )


def mean_over_chains(values: Floats) -> tuple[float, float]:
    """Return the mean of `values`, ignoring NaN, and its standard error from independent rows."""
    return _ratio(np.nansum(values, axis=1), np.count_nonzero(~np.isnan(values), axis=1))


def _ratio(totals: Floats, counts: Ints) -> tuple[float, float]:
    """Return Σ totals / Σ counts and its standard error, given independent (total, count) pairs."""
    chains, count = np.count_nonzero(counts), int(counts.sum())
    mean = float(totals.sum() / count) if count else math.nan
    if chains < 2:
        return mean, math.nan
    scatter = np.sum((totals - mean * counts) ** 2)
    return mean, math.sqrt(scatter * chains / (chains - 1)) / count


def log_histogram(values: Floats, spacing: int) -> LogHistogram:
    """Bin `values`, which are multiples of `spacing`, logarithmically. Errors are between rows."""
    chain, stall = np.nonzero(~np.isnan(values))
    found = values[chain, stall]
    doublings = int(found.max(initial=spacing) // spacing).bit_length()
    powers = np.arange(doublings * _BINS_PER_DOUBLING + 1) / _BINS_PER_DOUBLING
    edges = spacing * np.unique(np.ceil(2**powers).astype(np.int64))
    counts = np.zeros((len(values), len(edges) - 1))
    np.add.at(counts, (chain, edges.searchsorted(found, side="right") - 1), 1)
    lengths = np.bincount(chain, minlength=len(values))
    density, error = np.transpose([_ratio(in_bin, lengths) for in_bin in counts.T]) / np.diff(edges)
    centres = np.sqrt(edges[:-1] * (edges[1:] - float(spacing)))
    return LogHistogram(edges, centres, density, error)


def checked_range(name: str, given: object) -> tuple[int, int]:
    """Check a power law's range `given`, and round it inwards to possible values of `name`."""
    if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
        raise InputTypeError(f"the range of a power law must be (first, last), not {given!r}")
    low, high = (checks.whole_number("each end of a power law", x, minimum=1) for x in given)
    first, last = low + -low % SPACING[name], high - high % SPACING[name]
    if last <= first:
        raise InputValueError(
            f"a power law needs at least two possible values of {name}, "
            f"which the range from {low} to {high} does not hold"
        )
    return first, last


def fit_power_law(values: Floats, spacing: int, first: int, last: int) -> PowerLaw | NoFit:
    """Fit a discrete power law to the `values` from `first` to `last`, by maximum likelihood.

    The likelihood is greatest where the law's mean of log x equals that of the data. The error of
    the exponent is the error of that mean between chains, divided by the law's variance of log x.
    """
    from scipy.optimize import brentq

    inside = (values >= first) & (values <= last)
    if np.count_nonzero(inside.any(axis=1)) < _FEWEST_CHAINS:
        return NoFit(f"fewer than {_FEWEST_CHAINS} chains reach the range; add instances or stalls")
    observed, error = mean_over_chains(np.log(np.where(inside, values, np.nan) / first))
    logs, multiplicity = _terms(first // spacing, last // spacing)

    def weights(exponent: float) -> Floats:
        return multiplicity * np.exp(-exponent * logs - max(0, -exponent * logs[-1]))

    def excess(exponent: float) -> float:
        return float(np.average(logs, weights=weights(exponent))) - observed

    if excess(-_STEEPEST) * excess(_STEEPEST) >= 0:
        return NoFit("nearly all avalanches lie at one end of the range; widen it")
    exponent = brentq(excess, -_STEEPEST, _STEEPEST)
    law = weights(exponent) / weights(exponent).sum()
    variance = law @ (logs - observed) ** 2
    share = np.count_nonzero(inside) / np.count_nonzero(~np.isnan(values))
    return PowerLaw(exponent, float(error / variance), first, last, float(share * law[0] / spacing))


def _terms(first: int, last: int) -> tuple[Floats, Floats]:
    """Return log(k / first) for k from `first` to `last`, binning large k, and each bin's width."""
    split = min(first + _TERMS, last + 1)
    far = np.geomspace(float(split), float(last + 1), _TERMS).round()
    edges = np.union1d(np.arange(first, split), far)
    return np.log((edges[:-1] + edges[1:] - 1) / (2 * first)), np.diff(edges)
