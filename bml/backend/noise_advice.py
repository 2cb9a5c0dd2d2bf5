"""Tells the user when the other generator of noise would be much faster."""

import logging
from collections.abc import Iterable

from bml._util.checks import PER_CELL, SPARSE
from bml.backend.auto.job import Job
from bml.model.model import is_noisy
from bml.model.rounding import named_chances

# The rough costs of noise on one core: cell by cell, and then with the sparse stream.
_SECONDS_PER_CELL, _SECONDS_PER_QUIET_CELL, _SECONDS_PER_EVENT = 1e-10, 6e-12, 5e-8
_LONG_SECONDS = 10

log = logging.getLogger("bml")


def suggest_other_noise(jobs: Iterable[Job]) -> None:
    """Log a warning if the other `noise` generator would make these jobs much faster."""
    seconds = {PER_CELL: 0.0, SPARSE: 0.0}
    noisy = [job for job in jobs if is_noisy(job.model)]
    for job in noisy:
        total = sum(chance for name, chance in named_chances(job.model) if name != "inflow")
        seconds[PER_CELL] += job.likely_updates * _SECONDS_PER_CELL
        per_cell = _SECONDS_PER_QUIET_CELL + total * _SECONDS_PER_EVENT
        seconds[SPARSE] += job.likely_updates * per_cell
    best = min(seconds, key=seconds.__getitem__)
    if noisy and seconds[noisy[0].model.noise] > max(_LONG_SECONDS, 3 * seconds[best]):
        log.warning(
            'This would be much faster with noise="%s" (--noise %s), whose events have the same '
            "distribution but other bits",
            best,
            best,
        )
