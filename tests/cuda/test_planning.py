import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from bml._util.checks import MAX_SIZE
from bml_backends.cuda_common.intervals import MAX_UPDATES, split_intervals, steps_per_launch
from bml_backends.cuda_common.tiling import STEPS_IN_HALO
from tests.emulator import emulated_backends

both = pytest.mark.parametrize("name", ["numba-cuda", "cupy"])


@both
def test_halos_cover_all_that_can_reach_a_tile(name):
    planner = emulated_backends()[name].planner
    for size in [*range(1, 1300), *range(1300, MAX_SIZE, 61), MAX_SIZE]:
        _, diagonals, chunks, words = planner.tiling(size)
        assert diagonals % size == 0
        if chunks.tiles > 1:
            # A step looks one diagonal on, the frame moves by half of one, H cars may be stored
            # one further on still, and a measurement looks at the next.
            reach = STEPS_IN_HALO + STEPS_IN_HALO // 2 + 1 + 1
            assert (chunks.window - chunks.owned) * (diagonals // chunks.length) >= reach
        if words.tiles > 1:
            assert words.window - words.owned == 2
            assert size // words.length > STEPS_IN_HALO // 2


@both
@given(st.integers(1, MAX_SIZE))
@example(MAX_SIZE)
def test_launches_are_short_enough_for_a_watchdog(name, size):
    backend = emulated_backends(memory=2**37)[name]
    lattices = backend.batch_size(size)
    steps = steps_per_launch(backend.planner.tiling(size), lattices)
    assert steps >= STEPS_IN_HALO
    assert steps * lattices * size**2 <= MAX_UPDATES


@both
def test_a_blocks_32_bit_count_of_moves_cannot_overflow(name):
    planner = emulated_backends()[name].planner
    for size in [*range(1, 1300), MAX_SIZE]:
        tiling = planner.tiling(size)
        diagonals = tiling.chunks.window * -(-tiling.diagonals // tiling.chunks.length)
        # No more than half of the cells can hold a car that moves in a step.
        assert diagonals * tiling.words.window * 32 // 2 * steps_per_launch(tiling, 1) < 2**32


@settings(max_examples=200)
@given(st.integers(0, 70), st.integers(1, 40), st.integers(2, 32), st.integers(1, 20))
def test_intervals_add_up_to_the_run(every, samples, most_steps, most_samples):
    steps, measured = [0] * samples, []
    for intervals in split_intervals(every, samples, most_steps, most_samples):
        assert intervals.every * intervals.samples <= most_steps
        assert intervals.samples <= most_samples
        for sample in range(intervals.first, intervals.first + intervals.samples):
            steps[sample] += intervals.every
            if intervals.reaches_sample:
                measured.append((sample, steps[sample]))
    assert steps == [every] * samples
    assert measured == list(enumerate(steps))
