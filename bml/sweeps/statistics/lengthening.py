"""Extends an ensemble to longer runs, reusing the results of the runs that had settled."""

import numpy as np

from bml._util.arrays import Flags
from bml.runs.schedule import NEVER
from bml.runs.settling import FREE_FLOW, JAMMED
from bml.sweeps.parameters import Point
from bml.sweeps.statistics import sums
from bml.sweeps.statistics.ensemble_sums import EnsembleSums, Rows
from bml.sweeps.statistics.observed import with_fields
from bml.sweeps.statistics.variables import by_instance, row_type


def must_run_again(point: Point, rows: Rows) -> Flags:
    """Flag the runs that must be simulated again if the point is extended to more cycles."""
    if point.model.rule:  # Its settled runs may have any period.
        return np.ones(len(rows), bool)
    # With an odd gap, the samples of a jam alternate between two values.
    is_steady = (rows["outcome"] == FREE_FLOW) | (point.schedule.first_gap % 2 == 0)
    return np.asarray((rows["settled_at"] == NEVER) | ~is_steady)


def lengthened(
    short: Point, ensemble: EnsembleSums, long: Point, again: EnsembleSums
) -> EnsembleSums:
    """Extend `ensemble` from the run length of `short` to that of `long`.

    Its settled runs are extrapolated. `again` holds its other runs, simulated at the new length.
    """
    settled = ensemble.rows[~must_run_again(short, ensemble.rows)]
    if not len(settled):
        return again
    totals = sums.subtracted(ensemble.sums, again.sums, short.samples)
    # They keep their last distances. Their last delays may date from before they settled.
    later, jams = totals[-1].copy(), int(np.count_nonzero(settled["outcome"] == JAMMED))
    later[sums.MOMENTS :] = 0
    later[sums.DELAY] = sums.words(jams * sums.DELAY_UNIT)
    later[sums.DELAY_SQUARED] = sums.words(jams * sums.DELAY_UNIT**2)
    totals = np.concatenate([totals, [later, later]])[: long.samples]

    rows = np.zeros(len(settled), row_type(long))
    columns = short.marks.searchsorted(long.marks).clip(max=len(short.marks) - 1)
    for name in by_instance(long):
        rows[name] = settled[name][:, columns] if name == "d_perp" else settled[name]
    observed = {k: settled[k] for k in long.observers.value_names(settled.dtype.names)}
    return EnsembleSums(totals, (with_fields(rows, observed),)) + again
