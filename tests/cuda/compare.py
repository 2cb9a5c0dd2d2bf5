import numpy as np
from numpy.testing import assert_array_equal

from bml.random_start import random_lattices
from bml.spec import NumpyBackend


def lattices_of(size, count, density=0.4):
    return random_lattices(size, density=density, seed=1, instances=range(count))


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
