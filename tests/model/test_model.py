import pytest

from bml import Model, Recipe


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


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Model((0, -3)), "rows must be at least 1"),
        (lambda: Model((2, 3, 4)), "a pair"),
        (lambda: Model((2, 3), skip=7), "skip must be between 0 and 1"),
        (lambda: Model((2, 3), turn="0.1"), "turn must be a number"),
        (lambda: Recipe(5), "density must be between 0 and 1"),
        (lambda: Recipe(0.5, -1), "h_share must be between 0 and 1"),
        (lambda: Recipe(0.5, exact="yes"), "exact must be True or False"),
    ],
)
def test_impossible_models_and_recipes_are_refused(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
