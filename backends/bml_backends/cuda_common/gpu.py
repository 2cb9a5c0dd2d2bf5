"""The two things in which the CUDA backends differ: their library, and their stepping kernel."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bml_backends.cuda_common.intervals import Intervals
from bml_backends.cuda_common.tiling import Tiling

DeviceArray: TypeAlias = Any
"""C-contiguous. The host code only reads its `shape` and passes it back to the `Gpu`."""


class Launch(NamedTuple):
    kernel: str
    blocks: int
    threads: int
    shared_bytes: int
    arrays: tuple[DeviceArray, ...]
    numbers: tuple[int, ...]

    @property
    def arguments(self) -> tuple[Any, ...]:
        """What the kernel is called with: the arrays, then the numbers as int32."""
        return (*self.arrays, *map(np.int32, self.numbers))


class Gpu(Protocol):
    """Every line that needs hardware is behind one of these methods."""

    multiprocessors: int

    def selected(self) -> AbstractContextManager[object]:
        """Make the card current in this thread. The other methods are called only inside.

        They use the thread's own stream, so that several batches can share the card.
        """

    def free_bytes(self) -> int: ...

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray: ...

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray: ...

    def upload(self, array: NDArray[Any]) -> DeviceArray: ...

    def download(self, array: DeviceArray) -> NDArray[Any]:
        """Wait for the launches so far, and return a copy."""

    def launch(self, launch: Launch) -> None: ...

    def synchronize(self) -> None: ...

    def is_out_of_memory(self, error: Exception) -> bool:
        """For an error of the library that is not a `MemoryError`."""


class Buffers(NamedTuple):
    """The arrays that a stepping kernel takes, in order."""

    source: DeviceArray
    target: DeviceArray
    """uint32 `[slot, diagonal, word, species]`: the lattices before and after the launch."""
    slots: DeviceArray
    """int32 `[lattice]`: where each is stored. Lattices that were dropped are not listed."""
    totals: DeviceArray
    """int64 `[quantity, lattice, sample]`: d_parallel, d_perp and moves, which tiles add to."""
    diagonal_counts: DeviceArray
    """uint32 `[lattice × sample of the launch, diagonal]`: h + 2¹⁶·v, which tiles add to."""


class Planner(Protocol):
    """Plans the launches of a stepping kernel."""

    def tiling(self, size: int) -> Tiling: ...

    def needs_diagonal_counts(self, tiling: Tiling) -> bool:
        """Whether the kernel leaves d_perp to be worked out from the diagonal counts."""

    def launch(
        self, tiling: Tiling, buffers: Buffers, intervals: Intervals, odd: int, measuring: bool
    ) -> Launch:
        """Plan `intervals`, from a time whose parity is `odd`."""
