"""A quick known-answer test, so that a bad driver or device is refused and not believed."""

from collections.abc import Iterable

import numpy as np

from bml.backend.contract import Backend, BackendUnavailableError, Start, supports
from bml.backend.counts import counts_type
from bml.backend.numpy_backend import NumpyBackend
from bml.model import Model
from bml.model.extremes import fastest_influence
from bml.model.model import ModelKind, describe_model
from bml.model.random_start import Recipe

# Within one word, over a few with and without a ragged end, and on a GPU over several tiles.
_SIZES = (5, 67, 128, 301)
_GPU_SIZES = (*_SIZES, 545, 1000, 1024)
_HALO_SIZES = (301, 545, 1024)
"""Here the lattices are those through which a change spreads fastest, to try the halos."""
_OTHER_MODELS = {
    "rectangle": (Model((7, 40)), Model((84, 545)), Model((301, 129))),
    "noisy": (Model((40, 70), skip=0.3), Model((130, 130), skip=0.01, turn=0.4)),
    "open": (Model((70, 130), inflow=0.3), Model((33, 40), skip=0.1, turn=0.2, inflow=0.9)),
}
FIX_FOR_A_FAULT = "use another backend, and report this with the output of `bml conformance`"

Answers = Iterable[tuple[str, np.ndarray]]
"""What a run returned, each with its name for a message."""


class MismatchError(BackendUnavailableError):
    """A backend gave a wrong answer. Unlike a lack of memory, that is not worth another try."""


def run_self_test(backend: Backend, kind: ModelKind = "square") -> None:
    """Raise `BackendUnavailableError` unless `backend` agrees with the spec on a few short runs."""
    squares = map(Model.square, _GPU_SIZES if backend.on_gpu else _SIZES)
    compare_with_spec(
        backend, (m for m in _OTHER_MODELS.get(kind, squares) if supports(backend, m))
    )


def compare_with_spec(backend: Backend, models: Iterable[Model], steps_before: int = 0) -> None:
    """The self-test on these models, with so many steps before the first measurement."""
    for model in models:
        found, expected = (
            _answers(each, model, steps_before) for each in (backend, NumpyBackend())
        )
        require_same(backend, model, found, expected)


def require_same(backend: Backend, model: Model, found: Answers, expected: Answers) -> None:
    """All of `found` is taken first, so that only one of the two runs holds memory at a time."""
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
    time = model.size % 2 if model.is_deterministic else 2**32 - 9
    batch, cars = backend.start_batch(Start(model, time, source, np.arange(2)), 1)
    yield "the number of cars", cars
    for every, samples in (steps_before, 1), (3, 2):
        yield from zip(counts_type(model)._fields, batch.record(every, samples), strict=True)
    yield from zip(counts_type(model)._fields, batch.record_at(np.array([2, 4, 9])), strict=True)
    batch.keep(np.array([1]))
    batch.advance(49)
    yield "the lattice", batch.lattices()
