"""Implements the `Gpu` interface with numba-cuda. No other module of this backend needs a GPU."""

import threading
from contextlib import AbstractContextManager
from typing import Any, cast

import numpy as np
from cuda import core
from cuda.bindings.driver import CU_STREAM_PER_THREAD, CUstream
from numba import cuda, from_dtype, types
from numba.cuda.cudadrv import driver
from numpy.typing import DTypeLike, NDArray

from bml_backends.cuda_common.driver import Card
from bml_backends.cuda_common.generation import GeneratedKernel
from bml_backends.cuda_common.gpu import DeviceArray, InUse, Launch
from bml_backends.numba_cuda import draw, packing, rows
from bml_backends.numba_cuda.pool import MemoryPool

_loading = threading.Lock()


def find_kernel(name: str, generated: GeneratedKernel | None = None) -> Any:
    if generated:
        return rows.row_kernel(generated)
    return getattr(draw if name == "draw" else packing if "pack" in name else rows, name)


def signature_of(launch: Launch) -> tuple[Any, ...]:
    """Return the Numba types of a launch's arguments."""
    arrays = [types.Array(from_dtype(x.dtype), len(x.shape), "C") for x in launch.arrays]
    return *arrays, *[types.int32] * len(launch.numbers)


class NumbaGpu:
    def __init__(self, card: Card) -> None:
        self._number, self.multiprocessors = card.number, card.multiprocessors
        self._pool, self._in_use = MemoryPool(), InUse()
        self._loaded: dict[object, Any] = {}
        # `cuda.per_thread_default_stream()` would make a context on card 0.
        self._stream = driver.Stream(CUstream(CU_STREAM_PER_THREAD))
        self._core_stream = core.Stream.from_handle(CU_STREAM_PER_THREAD)

    def selected(self) -> AbstractContextManager[object]:
        return cast(AbstractContextManager[object], cuda.gpus[self._number])

    def free_bytes(self) -> int:
        return cast(int, cuda.current_context().get_memory_info().free + self._pool.spare_bytes)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        return self._pool.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        return self.upload(np.zeros(shape, dtype))

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        copy, flat = self.empty(array.shape, array.dtype), np.ascontiguousarray(array).reshape(-1)
        self._in_use.arrays += copy, flat
        driver.host_to_device(copy.block, flat, flat.nbytes, self._stream)
        return copy

    def synchronize(self) -> None:
        self._stream.synchronize()
        self._in_use.arrays.clear()

    def download(self, array: DeviceArray) -> NDArray[Any]:
        copy = np.empty(array.shape, array.dtype)
        driver.device_to_host(copy, array.block, copy.nbytes, self._stream)
        self.synchronize()
        return copy

    def launch(self, launch: Launch) -> None:
        """Launch through cuda.core, as Numba does after converting every argument anew, slowly."""
        grid = core.LaunchConfig(
            grid=launch.blocks, block=launch.threads, shmem_size=launch.shared_bytes
        )
        parameters: list[object] = []
        for array in launch.arrays:
            parameters += array.parameters
        parameters.extend(np.array(launch.numbers, np.int32))
        self._in_use.arrays += launch.arrays
        core.launch(self._core_stream, grid, self._load(launch), *parameters)

    def _load(self, launch: Launch) -> Any:
        """Return the machine code of the launch's kernel, compiled for the types of its arrays."""
        key = launch.kernel, launch.generated, *[array.kind for array in launch.arrays]
        if key not in self._loaded:
            with _loading:  # numba-cuda has no lock of its own for this.
                kernel = find_kernel(launch.kernel, launch.generated)
                compiled = kernel.compile(signature_of(launch))
                self._loaded[key] = compiled.library.get_cufunc().kernel
        return self._loaded[key]
