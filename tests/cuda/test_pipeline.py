"""The pipeline of `cupy`: its plan, and its compiled kernels against the spec."""

import math
from itertools import accumulate

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bml import BackendUnavailableError
from bml.model.extremes import fastest_influence
from bml_backends.cuda_common.gpu import WARP
from bml_backends.cuda_common.spans import UPDATES_PER_MULTIPROCESSOR
from bml_backends.cupy_raw import pipeline_batch
from bml_backends.cupy_raw import pipeline_plan as plan
from tests.batches import batch_of, record
from tests.cuda.compare import assert_agrees, lattices_of
from tests.cuda.figures import pipeline_traffic, pipeline_use
from tests.cuda.tools import require
from tests.emulator import emulated_backends

require("numba_cuda")


@given(st.integers(0, 3), st.lists(st.integers(0, 200), min_size=1, max_size=6))
def test_the_tasks_reach_each_stop_and_measure_only_there(time, gaps):
    stops, measured = list(accumulate(gaps, initial=time))[1:], []
    for task in plan.warp_tasks(time, stops):
        assert task.is_odd == time % 2
        time += task.steps
        measured += [time] * task.measures
    assert measured == stops


@pytest.mark.slow
@pytest.mark.parametrize("warps", plan.WARP_CHOICES)
def test_every_depth_has_a_wide_enough_halo(warps, monkeypatch):
    monkeypatch.setattr(plan, "likely_best_warps", lambda *_: warps)
    backend = emulated_backends(multiprocessors=1)["cupy"]
    calls = [(16 * warps, 1), (2, 2 * warps), (1, 2 * warps)]
    assert_agrees(backend, fastest_influence(264), 0, calls)


@pytest.mark.slow
@pytest.mark.parametrize("size", [513, 768, 769, 1023, 1025, 2048])
def test_columns_that_fill_their_lanes_or_nearly(size):
    assert_agrees(emulated_backends()["cupy"], lattices_of(size, 1), 1, [(1, 1), (16, 1), (2, 1)])


@pytest.fixture
def timed(monkeypatch):
    """A backend that soon finds one warp faster than its usual two, and the warps it launches."""
    monkeypatch.setattr(pipeline_batch, "_STEPS_BEFORE_TIMING", 2)
    monkeypatch.setattr(pipeline_batch, "_TRIAL_REPEATS", 1)
    monkeypatch.setattr(pipeline_batch, "_TRIAL_STEPS", 32)
    monkeypatch.setattr(pipeline_batch, "_CHECKED_STOPS", [32, 34, 35])
    monkeypatch.setattr(plan, "WARP_CHOICES", (2, 1))
    monkeypatch.setattr(plan, "likely_best_warps", lambda *_: 2)
    backend, warps = emulated_backends()["cupy"], []
    backend.gpu.on_launch = lambda launch, _: warps.append(launch.threads // WARP)
    # By this clock a launch of two warps takes twice as long as two launches of one.
    monkeypatch.setattr(pipeline_batch, "perf_counter", lambda: sum(n * n for n in warps))
    return backend, warps


@pytest.mark.slow
def test_the_fastest_depth_is_found_once_and_timing_changes_nothing(timed):
    backend, warps = timed
    assert_agrees(backend, lattices_of(257, 1), 0, [(2, 1), (32, 1), (32, 1)])
    trials, checks, steps = [2, 1, 1], [1, 1, 2, 2, 2], [1, 1, 1, 1]
    assert warps[-13:-1] == trials + checks + steps


@pytest.mark.slow
def test_a_depth_that_is_fast_but_wrong_is_refused(timed, monkeypatch):
    launch_for = plan.launch_for

    def with_a_short_halo(block, *arguments):
        launch = launch_for(block, *arguments)
        is_halo = (np.arange(10) == 4) & (len(block) == 1 and "deep" in launch.kernel)
        return launch._replace(numbers=tuple(launch.numbers - 16 * is_halo))

    monkeypatch.setattr(plan, "launch_for", with_a_short_halo)
    batch = batch_of(timed[0], lattices_of(257, 1))
    record(batch, 2, 1)
    with pytest.raises(BackendUnavailableError, match="blocks of 1 and of 2 warps disagree"):
        record(batch, 32, 1)


@pytest.mark.parametrize("multiprocessors", [22, 128, 132])
@pytest.mark.parametrize("size", [1024, 4096])
def test_a_batch_uses_the_card_well_as_it_shrinks_to_a_quarter(size, multiprocessors):
    full = emulated_backends(memory=2**36, multiprocessors=multiprocessors)["cupy"].batch_size(size)
    counts = {full // 4 + 1, full // 3, full // 2 + 1, 3 * full // 4, full - 1}
    assert min(math.prod(pipeline_use(size, n, multiprocessors)) for n in counts) > 0.6
    assert pipeline_use(size, full, multiprocessors).useful > 0.9


@pytest.mark.parametrize("multiprocessors", [22, 132])
def test_one_large_lattice_gives_every_scheduler_a_warp(multiprocessors):
    assert pipeline_use(4096, 1, multiprocessors).filled >= 0.5


def test_the_traffic_in_the_figures_is_what_the_kernel_moves():
    backend, launches = emulated_backends(multiprocessors=1)["cupy"], []
    batch = batch_of(backend, lattices_of(1024, 2))
    backend.gpu.on_launch = lambda *launch_and_bytes: launches.append(launch_and_bytes)
    record(batch, 16, 1)
    [(launch, moved)] = launches
    assert pipeline_traffic(launch) == pytest.approx(moved, rel=0.02)


@pytest.mark.parametrize("multiprocessors", [2, 132, 1000])
@pytest.mark.parametrize("size", [513, 1024, 4096])
def test_a_launch_is_short_enough_for_a_watchdog(size, multiprocessors):
    backend = emulated_backends(memory=2**40, multiprocessors=multiprocessors)["cupy"]
    updates = backend.batch_size(size) * size**2 * plan.DEEP_STEPS * max(plan.WARP_CHOICES)
    assert updates <= multiprocessors * UPDATES_PER_MULTIPROCESSOR
