"""What is particular to JAX: settings, padding and compilation. Conformance checks the rest."""

import re

import numpy as np
import pytest

from bml.backend.contract import Start
from bml.backend.numpy_backend import NumpyBackend
from bml.conformance.catalogue import all_cases
from bml.conformance.compare import first_difference
from bml.model import Model
from bml.model.lattice import count_cars
from bml.model.random_start import Recipe, draw

jax = pytest.importorskip("jax", reason="needs the jax extra")

from bml_backends.jax_jit import JaxBackend, kernel, packing, squares  # noqa: E402
from bml_backends.jax_jit.batch import LOOP  # noqa: E402


def as_on_a_gpu():
    backend = JaxBackend("cpu")
    backend.on_gpu = True
    return backend


def load(size, count=1, time=0, backend=None):
    lattices = draw(Model.square(size), Recipe(0.35), 1, np.arange(count))
    return (backend or JaxBackend("cpu")).load(lattices, time, 1)


def assert_matches_spec(size, count, time, calls):
    batch, spec = load(size, count, time), load(size, count, time, NumpyBackend())
    for every, samples in calls:
        counts = batch.record(every, samples)
        assert all(each.dtype == np.int64 for each in counts)
        np.testing.assert_array_equal(counts, spec.record(every, samples))
    np.testing.assert_array_equal(batch.lattices(), spec.lattices())


def assert_draws_right(start):
    batch, cars = as_on_a_gpu().start_batch(start, 1)
    np.testing.assert_array_equal(batch.lattices(), start.lattices(), strict=True)
    np.testing.assert_array_equal(cars, count_cars(start.lattices()), strict=True)


@pytest.fixture
def compiled_shapes(monkeypatch):
    """The shape of the planes each time the kernel is traced."""
    shapes, step = [], squares._double_step
    monkeypatch.setattr(squares, "_double_step", lambda *a: shapes.append(a[1].h.shape) or step(*a))
    kernel.run.clear_cache()
    return shapes


# 257 is padded by a whole word and more.
@pytest.mark.parametrize("size", [1, 2, 31, 32, 33, 64, 257])
@pytest.mark.parametrize("time", [0, 2**40 + 1])
def test_matches_the_spec_whatever_the_padding(size, time):
    assert_matches_spec(size, 2, time, [(0, 1), (1, 3), (2, 2), (5, 3), (40, 1)])


def test_more_samples_than_one_call_holds():
    assert_matches_spec(9, 2, 1, [(1, 2051), (2, 1)])


@pytest.mark.parametrize("x64", [False, True])
def test_exact_under_the_users_settings_and_leaves_them_alone(x64):
    strict = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with jax.enable_x64(x64), strict[0], strict[1]:
        assert_matches_spec(37, 2, 1, [(0, 1), (3, 4)])
        assert_draws_right(Start(Model.square(37), 0, Recipe(0.3), np.arange(2)))
        calls = [load(37, 2, 1, each).record(70, 2) for each in (as_on_a_gpu(), NumpyBackend())]
        np.testing.assert_array_equal(*calls)
        noisy = Start(Model((4, 38), 0.2, 0.3), 2**33, Recipe(0.3), np.arange(2))
        batches = (each.start_batch(noisy, 1)[0] for each in (JaxBackend("cpu"), NumpyBackend()))
        np.testing.assert_array_equal(*(batch.record(3, 2) for batch in batches))
        assert jax.config.jax_enable_x64 == x64


def test_moves_pass_32_bits():
    # Full V, full H and empty diagonals in turn flow freely.
    size, steps = 255, 200_000
    lattice = np.array([2, 1, 0], np.uint8)[np.add.outer(range(size), range(size)) % 3]
    moves = JaxBackend("cpu").load(lattice[np.newaxis], 0, 1).record(steps, 1).moves
    assert moves[0, 0] == steps * size**2 // 3 > 2**32


# A GPU has one double step, a loop that measures at its end, and one that measures all along.
@pytest.mark.parametrize(("backend", "programs"), [(lambda: None, 1), (as_on_a_gpu, 3)])
def test_new_counts_parities_and_nearby_sizes_do_not_recompile(compiled_shapes, backend, programs):
    for size, count, time in (33, 1, 0), (50, 3, 1), (64, 4, 0):
        batch = load(size, count, time, backend())
        for every, samples in (0, 1), (2, 5), (7, 1500):
            batch.record(every, samples)
        batch.advance(3 * size)
    assert compiled_shapes == [(4, 2, 64)] * programs


def test_a_shrinking_batch_stays_right_and_compiles_only_when_it_halves(compiled_shapes):
    batch, spec = load(7, 50), load(7, 50, backend=NumpyBackend())
    for left in range(50, 1, -1):
        kept = np.delete(np.arange(left), left // 3)
        batch.keep(kept)
        spec.keep(kept)
        np.testing.assert_array_equal(batch.record(1, 1), spec.record(1, 1))
    np.testing.assert_array_equal(batch.lattices(), spec.lattices())
    assert [shape[0] for shape in compiled_shapes] == [64, 32, 16]


def test_padding_is_small_and_shapes_are_few():
    padded = {size: packing.padded_size(size) for size in range(1, 4097)}
    assert all(size <= side < max(size + 32, 1.25 * size) for size, side in padded.items())
    assert len(set(padded.values())) == 24


def test_random_starts_are_not_drawn_on_the_host(monkeypatch):
    monkeypatch.setattr(Start, "lattices", None)
    _, cars = as_on_a_gpu().start_batch(Start(Model.square(9), 0, Recipe(1), np.arange(1)), 1)
    assert cars.sum() == 81


@pytest.mark.parametrize("measure_all", [False, True])
def test_xla_knows_the_length_of_every_loop(measure_all):
    """A GPU runs such a loop without reading its condition back."""
    planes = kernel.Planes(*np.zeros((2, 4, 2, 64), np.uint32))
    steps = kernel.DoubleStep(*np.ones((4, LOOP), bool), *np.ones((2, LOOP), np.uint32))
    lowered = kernel.run.lower(planes, squares.Squares(np.uint32(60)), steps, measure_all)
    program = lowered.compile().as_text()
    loops = [line for line in program.splitlines() if " while(" in line]
    assert [re.findall(r'"known_trip_count":{"n":"(\d+)"', x) for x in loops] == [[str(LOOP)]]
    assert " conditional(" not in program


ON_A_GPU = "drawn", "size-33", "halo-96", "log-jam", "rectangle-48x64", "noise-past"


@pytest.mark.parametrize(
    "case",
    [c for c in all_cases() if c.name.startswith(ON_A_GPU)],
    ids=lambda case: case.name,
)
def test_the_code_for_a_gpu_conforms(case):
    assert not first_difference(case.observe(as_on_a_gpu()), case.observe(NumpyBackend()))
