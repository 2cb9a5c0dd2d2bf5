"""Checks on a benchmark run. The spec is too slow to repeat all of one, so it takes both ends."""

import numpy as np

from bml.arrays import Cells, Ints
from bml.contract import BackendError, Counts
from bml.lattice import H_CAR, V_CAR
from bml.spec import NumpyBatch

_OPENING_UPDATES = 2**21
_MOST_OPENING_SAMPLES = 32


class WrongResultError(BackendError):
    """A backend's answer is not the model's, so its time means nothing."""


def require_equal(what: str, found: object, expected: object) -> None:
    if not np.array_equal(np.asarray(found), np.asarray(expected)):
        raise WrongResultError(what)


def verify_run(start: Cells, counts: Ints, end: Cells) -> None:
    """Check a run from time 0 whose `counts`, of shape (3, samples), are two steps apart."""
    spec = NumpyBatch(start[np.newaxis], 0)
    opening = np.clip(_OPENING_UPDATES // (2 * start.size), 1, _MOST_OPENING_SAMPLES)
    for sample in range(min(1 + opening, counts.shape[1])):
        expected = spec.record(2 if sample else 0, 1)
        for name, found, right in zip(Counts._fields, counts[:, sample], expected, strict=True):
            require_equal(f"{name} at t = {2 * sample} differs from the spec", found, right[0, 0])

    for car, axis, line in (H_CAR, 1, "row"), (V_CAR, 0, "column"):
        before, after = (np.count_nonzero(cells == car, axis=axis) for cells in (start, end))
        require_equal(f"a {line} of the last lattice has lost or gained cars", after, before)

    closing = np.ravel(NumpyBatch(end[np.newaxis], 0).record(0, 1)[:2])
    require_equal("the last sample is not that of the last lattice", counts[:2, -1], closing)
