"""A quick test of a backend against the numpy backend, which catches a bad driver or device."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from bml._util.checks import SPARSE
from bml.backend.contract import Backend, BackendUnavailableError, Start, supports
from bml.backend.counts import counts_type
from bml.backend.numpy_backend import NumpyBackend
from bml.model import Model
from bml.model.extremes import fastest_influence, with_all_layers
from bml.model.model import chances, checked_model, describe_model
from bml.model.random_start import Recipe

# Within one word, over a few with and without a ragged end, and on a GPU over several tiles.
_SIZES = (5, 67, 128, 301)
_GPU_SIZES = (*_SIZES, 545, 1000, 1024)
_HALO_SIZES = (301, 545, 1024)
"""The sizes at which `fastest_influence` lattices test the overlap between a kernel's tiles."""
_RECTANGLES = (7, 40), (84, 545), (301, 129)
_NOISY_SHAPES = (40, 70), (130, 130)
_TELLING_CHANCES = (
    {"skip": 0.3, "turn": 0.4, "inflow": 0.3},
    {"skip": 0.01, "turn": 0.2, "inflow": 0.9},
)
_SPARSE_FACTOR = 0.01
PAPER_MODEL = Model((1, 1))
FIX_FOR_A_FAULT = "use another backend, and report this with the output of `bml conformance`"

Answers = Iterable[tuple[str, np.ndarray]]
"""The results of a run, each with its name for an error message."""


class MismatchError(BackendUnavailableError):
    """A backend gave a wrong result in a check, so trying it again is pointless."""


def run_self_test(backend: Backend, like: Model = PAPER_MODEL) -> None:
    """Raise `BackendUnavailableError` unless short runs of models like `like` match numpy's."""
    models = [model for model in _models_like(like, backend) if supports(backend, model)]
    compare_with_spec(backend, models[:1] if backend.compiles_for_each_shape else models)


def _models_like(model: Model, backend: Backend) -> list[Model]:
    if model.rule:  # The width of a row's last word decides how long shifts are made.
        spare = -model.shape[1] % 32
        return [replace(model, shape=shape) for shape in ((5, 32 - spare), (70, 128 - spare))]
    if model.is_deterministic and not model.is_square:
        return list(map(Model, _RECTANGLES))
    if model.is_deterministic:
        return list(map(Model.square, _GPU_SIZES if backend.on_gpu else _SIZES))
    # The model's own chances may be too small to show a fault.
    scale = _SPARSE_FACTOR if model.noise == SPARSE else 1
    return [
        checked_model(shape, vars(model) | {k: scale * tried[k] for k in chances(model)})
        for shape, tried in zip(_NOISY_SHAPES, _TELLING_CHANCES, strict=True)
    ]


def compare_with_spec(backend: Backend, models: Iterable[Model], steps_before: int = 0) -> None:
    """Run each model on `backend` and on the numpy backend, and raise an error if they differ."""
    for model in models:
        found, expected = (
            _answers(each, model, steps_before) for each in (backend, NumpyBackend())
        )
        require_same(backend, model, found, expected)


def require_same(backend: Backend, model: Model, found: Answers, expected: Answers) -> None:
    """Raise `MismatchError` if the answers differ. `found` is read whole first, to save memory."""
    where = describe_model(model)
    try:
        answers = list(found)
    except BackendUnavailableError:
        raise
    except Exception as error:
        cause, _, fix = str(error).partition(". Fix: ")
        raise BackendUnavailableError(
            f"its self-test at {where} raised {type(error).__name__}: {cause}",
            fix or FIX_FOR_A_FAULT,
        ) from error
    for (what, answer), (_, right) in zip(answers, expected, strict=True):
        if not np.array_equal(answer, right):
            raise MismatchError(
                f"it failed its self-test on {backend.device}: "
                f"{what} differs from the spec at {where}",
                FIX_FOR_A_FAULT,
            )


def _answers(backend: Backend, model: Model, steps_before: int) -> Answers:
    source = fastest_influence(model.shape) if model.size in _HALO_SIZES else Recipe(0.35)
    source = with_all_layers(model, 2) if model.rule else source
    time = model.size % 2 if model.is_deterministic else 2**32 - 9
    batch, cars = backend.start_batch(Start(model, time, source, np.arange(2)), 1)
    yield "the number of cars", cars
    for every, samples in (steps_before, 1), (3, 2):
        yield from zip(counts_type(model)._fields, batch.record(every, samples), strict=True)
    yield from zip(counts_type(model)._fields, batch.record_at(np.array([2, 4, 9])), strict=True)
    batch.keep(np.array([1]))
    batch.advance(49)
    yield "the lattice", batch.lattices()
