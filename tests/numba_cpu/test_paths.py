"""Every shortcut of the CPU backend, and every switch between them, is exact and is exercised."""

import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bml.backend.registry import get_backend
from bml.conformance import states
from bml.conformance.case import Advance, ContractCase, Record
from bml.conformance.catalogue import all_cases
from bml.conformance.compare import first_difference
from bml_backends.numba_cpu import NumbaCpuBackend, layout
from bml_backends.numba_cpu.batch import Tuning
from bml_backends.numba_cpu.simd import LANES

CASES = {case.name: case for case in all_cases()}


class Watched(NumbaCpuBackend):
    """Keeps the last batch's store, in which the kernel counts what it did."""

    def load(self, lattices, time, threads):
        batch = super().load(lattices, time, threads)
        self.store = batch.store
        return batch

    def total(self, what):
        return self.store.status[..., what].sum()


def paths_taken(name, device=None):
    backend = Watched(device)
    list(CASES[name].observe(backend))
    taken = {
        "dense": backend.total(layout.DENSE_STEPS),
        "sparse": backend.total(layout.SPARSE_STEPS),
        "overflow": backend.total(layout.OVERFLOWS),
        "ends dense": not backend.total(layout.IS_SPARSE),
        "segments": len(backend.store.edges) > 2,
    }
    return {path for path, count in taken.items() if count}


@pytest.mark.parametrize(
    ("case", "paths"),
    [
        ("sparse-256", {"dense", "sparse"}),
        ("sudden-crowding", {"dense", "sparse", "overflow", "ends dense"}),
        ("slow-crowding", {"dense", "sparse", "ends dense"}),
        ("relax-2051-threads", {"dense", "sparse", "segments"}),
        ("tiles-4093", {"dense", "segments", "ends dense"}),
    ],
)
@pytest.mark.skipif(LANES != 8, reason="the cases are sized for the thresholds of AVX-512")
def test_conformance_drives_each_path(case, paths):
    assert paths == paths_taken(case)


def test_the_standard_for_long_runs_takes_no_shortcut():
    assert paths_taken("relax-512", "dense") == {"dense", "ends dense"}


tunings = st.builds(
    Tuning,
    tile_bytes=st.sampled_from([2**10, 2**14, 2**19]),
    vectors_per_event=st.sampled_from([0.02, 0.5, 4.0]),
    list_slack=st.sampled_from([0.02, 0.5, 2.0]),
    cells_per_segment=st.just(1),
    columns_per_segment=st.just(256),
    events_per_thread=st.sampled_from([0, 100]),
)
calls = st.lists(
    st.builds(Record, st.sampled_from([1, 2, 3, 50, 129]), st.integers(1, 60))
    | st.builds(Advance, st.integers(1, 700)),
    min_size=1,
    max_size=4,
)


@settings(max_examples=150)
@given(
    size=st.integers(256, 800) | st.sampled_from([256, 320, 512, 513, 768]),
    density=st.sampled_from([0.001, 0.01, 0.05, 0.15, 0.25, 0.4]),
    time=st.integers(0, 1),
    threads=st.integers(1, 3),
    tuning=tunings,
    script=calls,
)
def test_no_tuning_changes_a_result(size, density, time, threads, tuning, script):
    backend = NumbaCpuBackend()
    backend.tuning = tuning
    case = ContractCase(
        name="",
        lattices=lambda: states.drawn(size, density),
        start_time=time,
        calls=[Advance(3), *script],
    )
    expected = case.observe(get_backend("numba-cpu:dense"))
    threaded = ContractCase(**vars(case) | {"threads": threads})
    assert first_difference(threaded.observe(backend), expected) is None


@pytest.mark.parametrize("size", [1, 7, 64, 255, 256, 321])
@pytest.mark.parametrize("slack", [0.02, 2.0])
def test_a_lattice_never_writes_to_its_neighbours_memory(size, slack):
    backend = Watched()
    backend.tuning = Tuning(vectors_per_event=0.05, list_slack=slack)
    batch = backend.load(states.drawn(size, 0.2, 0.2, 0.2), 0, 1)
    batch.keep(np.array([1]))
    arrays = backend.store.planes, backend.store.status, backend.store.spare, backend.store.events
    before = [array[[0, 2]] for array in arrays]
    batch.record(3, 2000)
    assert all(np.array_equal(a[[0, 2]], b) for a, b in zip(arrays, before, strict=True))


def test_conformance_without_avx512():
    patterns = ["size-?-*", "size-6?-*", "size-257-*", "size-1025-*", "sparse-257", "slow-crowding"]
    patterns += ["sudden-crowding", "relax-601-odd", "tiles-2048"]
    result = subprocess.run(
        [sys.executable, "-m", "bml", "conformance", "--backend", "numba-cpu"]
        + [f"--case={pattern}" for pattern in patterns],
        env=os.environ | {"NUMBA_CPU_NAME": "generic"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr
    assert "256-bit vectors" in result.stdout
