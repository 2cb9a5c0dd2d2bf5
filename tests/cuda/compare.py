import numpy as np
from numpy.testing import assert_array_equal

from bml.backend.numpy_backend import NumpyBackend
from bml.model import Model
from bml.model.random_start import Recipe, draw


def lattices_of(size, count, density=0.4):
    return draw(Model.square(size), Recipe(density), 1, np.arange(count))


def assert_agrees(backend, lattices, time, calls):
    """A call is (every, samples) to record, a number to advance by, or a list to keep."""
    batch, spec = backend.load(lattices, time, 1), NumpyBackend().load(lattices, time, 1)
    for call in calls:
        if isinstance(call, tuple):
            assert_array_equal(
                batch.record(*call), spec.record(*call), f"record{call}", strict=True
            )
        elif isinstance(call, list):
            batch.keep(np.array(call))
            spec.keep(np.array(call))
        else:
            batch.advance(call)
            spec.advance(call)
    assert_array_equal(batch.lattices(), spec.lattices(), strict=True)
