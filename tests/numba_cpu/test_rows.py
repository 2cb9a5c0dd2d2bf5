"""The row engine's ways of sharing out lanes, which the conformance cases reach only in part."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

import bml
from bml.backend.numpy_backend import NumpyBackend
from bml_backends.numba_cpu.rows.batch import CpuRowBatch

chances = st.sampled_from([0, 0, 0, 0.01, 0.5, 1])


@given(
    st.builds(bml.Model, st.tuples(st.integers(1, 300), st.integers(1, 100)), chances, chances),
    st.sampled_from([1, 2, 5, 19]),
    st.sampled_from([2**19, 2000]),
    st.integers(0, 1),
)
def test_any_banding_and_any_depth(model, lattices, cache_bytes, time):
    start = bml.Start(model, time, bml.Recipe(0.4), np.arange(lattices))
    batches = CpuRowBatch(start, cache_bytes), NumpyBackend().start_batch(start, 1)[0]
    for steps in [0, 1, 4], [23 if model.is_deterministic else 2]:
        np.testing.assert_array_equal(*(batch.record_at(np.array(steps)) for batch in batches))
        for batch in batches:
            batch.keep(np.arange(0, lattices, 2))
        lattices = -(-lattices // 2)
    np.testing.assert_array_equal(*(batch.lattices() for batch in batches))
