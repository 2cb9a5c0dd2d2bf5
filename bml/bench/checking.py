"""Turns a failed check of a benchmark's work into a `WrongResultError`."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from bml._util.arrays import Cells
from bml.backend.checking.compare import MismatchError
from bml.backend.process import WrongResultError


@contextmanager
def as_wrong_result() -> Iterator[None]:
    try:
        yield
    except MismatchError as error:
        raise WrongResultError(error.reason) from error


def require_equal(what: str, found: object, expected: object) -> None:
    if not np.array_equal(np.asarray(found), np.asarray(expected)):
        raise WrongResultError(what)


def digest(lattice: Cells) -> str:
    return hashlib.sha256(lattice.tobytes()).hexdigest()[:16]
