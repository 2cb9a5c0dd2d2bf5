"""What a backend has to provide. Everything else is written once, above this contract."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from bml.arrays import Cells, Ints


class BackendError(RuntimeError):
    """A backend failed while it was working. The message names the cause and the fix."""


class BackendUnavailableError(BackendError):
    """A backend cannot run on this machine."""

    def __init__(self, reason: str, fix: str = "") -> None:
        super().__init__(reason, fix)
        self.reason = reason
        self.fix = fix

    def __str__(self) -> str:
        return f"{self.reason}. Fix: {self.fix}" if self.fix else self.reason


class Counts(NamedTuple):
    """Exact measurements: three int64 arrays of shape (lattices, samples)."""

    d_parallel: Ints
    d_perp: Ints
    moves: Ints
    """Car moves during the steps that led to each sample; not cumulative."""


class Batch(ABC):
    """Lattices of one size at one time, kept wherever the backend computes.

    One thread at a time uses a batch. Every method returns only when its work is done. A batch
    frees what it holds when the last reference to it goes.
    """

    @abstractmethod
    def record(self, every: int, samples: int) -> Counts:
        """Advance `every` steps and measure, `samples` times over.

        `samples` is at least 1. `record(0, 1)` measures the present state.
        """

    def advance(self, steps: int) -> None:
        """Advance without measuring. Worth overriding where that is faster than `record`."""
        self.record(steps, 1)

    @abstractmethod
    def keep(self, indices: Ints) -> None:
        """Drop all lattices but those at `indices` (ascending, not empty), and renumber from 0."""

    @abstractmethod
    def lattices(self) -> Cells:
        """Return the present lattices as a new, writable array of shape (lattices, L, L)."""


class Backend(ABC):
    """A way to compute the model, registered under the entry-point group `bml.backends`.

    The constructor takes the text after the colon in a name such as `cupy:1`, or None, and raises
    `BackendUnavailableError` if it cannot run here. Several threads may call `load` at once.
    """

    device: str = "CPU"
    """What it computes on, in words for the user."""

    on_gpu: bool = False
    """Whether it occupies a GPU, so that running batches side by side gains nothing."""

    emulated: bool = False
    """Whether software stands in for its hardware. It is then checked, but never timed."""

    needs_self_test: bool = True
    """Whether it must match the spec in a quick test before its first use in a process."""

    def __init__(self, device: str | None = None) -> None:
        if device is not None:
            raise BackendUnavailableError("it has no devices to choose from", f"drop ':{device}'")

    @abstractmethod
    def load(self, lattices: Cells, time: int, threads: int) -> Batch:
        """Copy `lattices`, which stand at step `time`, to where they will be computed.

        The array is valid, C-contiguous, read-only and of shape (lattices, L, L). The batch may
        use up to `threads` CPU threads.
        """

    def batch_size(self, size: int) -> int:
        """How many lattices of side `size` it works on best at once, and has the memory for."""
        return max(1, 2**18 // size**2)
