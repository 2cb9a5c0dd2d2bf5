"""The interface that a backend implements: the classes `Backend` and `Batch`.

Every method that is added has a default built on the older methods, so plug-ins keep working.
"""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.counts import AnyCounts, joined
from bml.backend.counts import Counts as Counts
from bml.backend.summary import Summary, SummaryRequest
from bml.model import Model
from bml.model.events import named_chances
from bml.model.lattice import count_cars
from bml.model.model import code_of, describe_model, features_of, kind_of
from bml.model.random_start import Recipe, draw


class BackendError(RuntimeError):
    """A backend failed while it was working. The message names the cause and the fix."""


class BackendUnavailableError(BackendError):
    """A backend cannot run on this machine, or does not support the model.

    Attributes:
        reason: Why the backend cannot be used.
        fix: What the user can do about it.

    Examples:
        >>> print(bml.BackendUnavailableError("there is no card", "use numba-cpu"))
        there is no card. Fix: use numba-cpu
    """

    def __init__(self, reason: str, fix: str = "") -> None:
        super().__init__(reason, fix)
        self.reason = reason
        self.fix = fix

    def __str__(self) -> str:
        return f"{self.reason}. Fix: {self.fix}" if self.fix else self.reason


@dataclass(frozen=True, eq=False)
class Start:
    """The lattices, model, time and seed that together fix the trajectories of a batch.

    Attributes:
        model: The geometry and the rule.
        time: The step at which the lattices stand.
        source: The lattices, of shape (lattices, rows, columns), or the `Recipe` to draw them by.
        instances: The number of each lattice in its ensemble, ascending.
        seed: Selects the ensemble. Together with its number, it fixes each instance's noise.

    Examples:
        >>> import numpy as np
        >>> bml.Start(bml.Model((4, 6)), 0, bml.Recipe(0.3), np.arange(10)).lattices().shape
        (10, 4, 6)
    """

    model: Model
    time: int
    source: Cells | Recipe
    instances: Ints
    seed: int = 0

    def lattices(self) -> Cells:
        """Return the lattices as a read-only, C-contiguous array, drawing them if need be."""
        if isinstance(self.source, Recipe):
            lattices = draw(self.model, self.source, self.seed, self.instances)
        else:
            lattices = np.ascontiguousarray(self.source).view()
        lattices.flags.writeable = False
        return lattices


class Batch(ABC):
    """Lattices of one size at one time, kept wherever the backend computes.

    One thread at a time uses a batch. Every method returns only when its work is done. A batch
    frees what it holds when the last reference to it goes.
    """

    @abstractmethod
    def record(self, every: int, samples: int) -> AnyCounts:
        """Advance `every` steps and measure, `samples` times over.

        `samples` is at least 1. `record(0, 1)` measures the present state. The result is
        `Counts` for a torus, and `OpenCounts` for open edges.
        """

    def record_at(self, steps: Ints) -> AnyCounts:
        """Measure after each of `steps`, which count from now, ascend, and are not empty.

        The default calls `record` several times, so override it if each call has a fixed cost.
        """
        gaps = steps.copy()
        gaps[1:] -= steps[:-1]
        edges = [0, *(np.flatnonzero(gaps[1:] != gaps[:-1]) + 1).tolist(), len(gaps)]
        parts = [self.record(int(gaps[first]), last - first) for first, last in pairwise(edges)]
        return joined(parts)

    def record_summary(self, request: SummaryRequest) -> Summary:
        """Measure at `request.steps`, and return only what a sweep needs of those samples.

        Override this if a GPU can sum the samples exactly as `request.summarise` does.
        A sweep calls this only for a torus, and only if it is overridden.
        """
        return request.summarise(self.record_at(request.steps))

    def advance(self, steps: int) -> None:
        """Advance without measuring. Override this if that can be faster than `record`."""
        self.record(steps, 1)

    @abstractmethod
    def keep(self, indices: Ints) -> None:
        """Drop all lattices but those at `indices` (ascending, not empty), and renumber from 0."""

    @abstractmethod
    def lattices(self) -> Cells:
        """Return the present lattices as a new, writable array, of the shape that `load` takes."""

    def some_lattices(self, indices: Ints) -> Cells:
        """Return the lattices at `indices` (ascending, not empty). The default fetches them all."""
        lattices = self.lattices()
        return lattices if len(indices) == len(lattices) else lattices[indices]


class Backend(ABC):
    """A way to compute the model, registered under the entry-point group `bml.backends`.

    The constructor takes the text after the colon in a name such as `cupy:1`, or None, and raises
    `BackendUnavailableError` if it cannot run here. Several threads may call `load` at once.

    Attributes:
        device: What the backend computes on, in words for the user.
        on_gpu: Whether the backend occupies a GPU. If the class itself sets this, `auto` uses the
            backend in long sweeps without timing it. If not, a sweep runs one batch on each core.
        batches_at_once: On a GPU, how many batches a sweep may run side by side.
        emulated: Whether software stands in for the hardware. Such a backend is checked, but is
            never timed or chosen by `auto`.
        needs_self_test: Whether the backend must pass a quick test before its first use.
            On a GPU it is also checked before its first batch of each `kernel_variant`.
        compiles_for_each_shape: Whether no two shapes share their compiled code. The quick test
            then takes one shape in place of several, which would vouch for no other.
        model_features: The names of the parameters of `Model`, beyond the shape and the two
            chances of version 0.2.0, that the backend computes, such as "inflow". It is never given
            a model that uses any other, whatever `supports_model` says.
    """

    device: str = "CPU"
    on_gpu: bool = False
    batches_at_once: int = 1
    emulated: bool = False
    needs_self_test: bool = True
    compiles_for_each_shape: bool = False
    model_features: Collection[str] = ()

    def __init__(self, device: str | None = None) -> None:
        if device is not None:
            raise BackendUnavailableError("it has no devices to choose from", f"drop ':{device}'")

    @abstractmethod
    def load(self, lattices: Cells, time: int, threads: int) -> Batch:
        """Copy `lattices`, which stand at step `time`, to where they will be computed.

        The array is valid, C-contiguous, read-only and of shape (lattices, rows, columns). The
        batch may use up to `threads` CPU threads.
        """

    def batch_size(self, size: int) -> int:
        """Return how many lattices of side `size` make an efficient batch that fits in memory."""
        return max(1, 2**18 // Model.square(size).cells)

    def sweep_devices(self) -> list[str]:
        """Return the GPUs that a sweep may use, each as the text after the colon in its name.

        With the default, an empty list, a sweep uses only the device that this backend opened.
        """
        return []

    def most_processes(self) -> int:
        """Return how many processes of `bml conformance` may share the device.

        The default is one on a GPU, and no limit otherwise.
        """
        return 1 if self.on_gpu else sys.maxsize

    def supports_model(self, model: Model) -> bool:
        """Whether the backend can compute `model`. It is never given a model that it declines.

        The default accepts square tori without noise.
        """
        return model.is_square and model.is_deterministic

    def kernel_variant(self, model: Model, lattices: int) -> Hashable:
        """Return a key that differs whenever a batch would run other kernel code or another plan.

        A backend on a GPU is checked once for each value. The default tells apart the kinds of
        model, and the powers of two between which each side, each chance and the number of
        lattices lie. It also tells apart sides that fill whole words, and coprime sides. An
        override adds to those classes. It is called for every number of lattices in a batch.
        """
        sides = [
            ((n - 1).bit_length(), n.bit_length(), n % 32 == 0, n % 64 == 0) for n in model.shape
        ]
        powers = sorted({(name, math.frexp(chance)[1]) for name, chance in named_chances(model)})
        is_coprime = model.diagonals == 1
        return kind_of(model), code_of(model), *sides, *powers, is_coprime, lattices.bit_length()

    def start_batch(self, start: Start, threads: int) -> tuple[Batch, Ints]:
        """Return the batch, and the H and V cars of its lattices as int64 of shape (2, lattices).

        Override this to draw random starts on a device. A backend that supports noise or open edges
        must override it, because `load` is not told the model.
        """
        lattices = start.lattices()
        return self.load(lattices, start.time, threads), count_cars(lattices)


def supports(backend: Backend, model: Model) -> bool:
    """Whether a backend supports a model, and has declared each feature that the model uses."""
    return features_of(model) <= set(backend.model_features) and backend.supports_model(model)


def require_support(name: str, backend: Backend, model: Model) -> None:
    if not supports(backend, model):
        raise BackendUnavailableError(
            f"backend '{name}' does not support the model ({describe_model(model)})",
            "choose another backend, or auto",
        )


def batch_length(backend: Backend, model: Model) -> int:
    """Return how many lattices make a batch. A rectangle counts as a square of equal memory."""
    rows, columns = model.shape
    side = model.size if model.is_square else math.isqrt(rows * (columns + -columns % 32))
    return backend.batch_size(side)


def recipe_for_a_device(start: Start) -> Recipe | None:
    """Return the start's `Recipe` if a GPU can draw the lattices from it, and otherwise None.

    Only the CPU draws exact numbers of cars, or applies a rule's `start`.
    """
    source, rule = start.source, start.model.rule
    if not isinstance(source, Recipe) or source.exact or (rule and rule.runnable.has_start):
        return None
    return source
