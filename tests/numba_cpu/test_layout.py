"""Choices of layout that change only the speed, so that no comparison of results sees them."""

import pytest

from bml_backends.numba_cpu.dense.layout import best_geometry
from bml_backends.numba_cpu.tuning import Tuning


@pytest.mark.parametrize("lattices", [1, 64])
@pytest.mark.parametrize("size", [4093, 4096, 8192, 16384])
def test_a_lattice_beyond_the_cache_gets_the_deepest_waves(size, lattices):
    # Long columns leave room for only shallow waves, which are a third slower at L = 4096.
    assert best_geometry(size, lattices, 1, True, Tuning()).depth == 32
