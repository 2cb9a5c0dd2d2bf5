"""What the host code needs of a card's library, and the units in which launches are planned."""

from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

WARP = 32
WORD_BITS = 32

DeviceArray: TypeAlias = Any
"""C-contiguous. The host code only reads its `shape` and passes it back to the `Gpu`."""


def ceil_div(numerator: int, denominator: int) -> int:
    return -(-numerator // denominator)


def whole_warps(threads: int) -> int:
    return WARP * ceil_div(threads, WARP)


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
