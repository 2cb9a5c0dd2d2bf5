"""The interface between the shared host code and a CUDA library (CuPy or numba-cuda)."""

import threading
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from bml_backends.cuda_common.generation import GeneratedKernel

WARP = 32
WORD_BITS = 32

DeviceArray: TypeAlias = Any
"""A C-contiguous array on a card. The host code only reads its `shape`, and passes it on."""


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
    generated: GeneratedKernel | None = None
    """The generated steps and constants for a launch of the row kernel, and otherwise None."""

    @property
    def arguments(self) -> tuple[Any, ...]:
        """The kernel's arguments: the arrays, then the numbers as int32."""
        return (*self.arrays, *np.array(self.numbers, np.int32))


class InUse(threading.local):
    """Keeps arrays alive, per thread, until the queued copies and launches that use them end."""

    def __init__(self) -> None:
        self.arrays: list[object] = []


class Gpu(Protocol):
    """The operations that the host code needs from a CUDA library: memory, copies and launches."""

    multiprocessors: int

    def selected(self) -> AbstractContextManager[object]:
        """Return a context manager that makes this GPU current in the calling thread.

        Call the other methods only inside it. They use the thread's own CUDA stream, so that
        several batches can share the GPU.
        """

    def free_bytes(self) -> int: ...

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray: ...

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray: ...

    def upload(self, array: NDArray[Any]) -> DeviceArray: ...

    def download(self, array: DeviceArray) -> NDArray[Any]:
        """Wait for the queued launches, and return a copy of the array on the host."""

    def launch(self, launch: Launch) -> None: ...

    def synchronize(self) -> None: ...
