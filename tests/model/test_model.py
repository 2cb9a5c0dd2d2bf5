import pytest

from bml import Model


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((5, 5), (5, 25, 10, 5, True)),
        ((4, 6), (6, 24, 12, 2, False)),
        ((144, 89), (144, 12816, 288, 1, False)),
    ],
)
def test_geometry(shape, expected):
    model = Model(shape)
    assert (model.size, model.cells, model.cycle, model.diagonals, model.is_square) == expected


def test_either_kind_of_noise_ends_determinism():
    models = Model((2, 2)), Model((2, 2), skip=0.1), Model((2, 2), turn=0.1)
    assert [model.is_deterministic for model in models] == [True, False, False]


def test_cycles_round_to_the_nearest_step():
    assert [Model.square(5).steps_in(cycles) for cycles in (0, 0.26, 3)] == [0, 3, 30]
