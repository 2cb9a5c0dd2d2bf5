"""The calls to CuPy: the only lines of this backend that need a card."""

from contextlib import AbstractContextManager
from typing import Any, cast

import cupy
from numpy.typing import NDArray

from bml_backends.cuda_common.gpu import DeviceArray, Launch
from bml_backends.cupy_raw.source import OPTIONS, SOURCE

_CUDA_ERROR_OUT_OF_MEMORY = 2


class CupyGpu:
    def __init__(self, number: int) -> None:
        self._number = number
        self._kernels: dict[str, Any] = {}
        self.empty, self.zeros = cupy.empty, cupy.zeros

    def selected(self) -> AbstractContextManager[object]:
        return cast(AbstractContextManager[object], cupy.cuda.Device(self._number))

    def free_bytes(self) -> int:
        free, _ = cupy.cuda.runtime.memGetInfo()
        return int(free + cupy.get_default_memory_pool().free_bytes())

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        # Unlike `cupy.asarray`, this leaves no pinned copy in a pool on the host.
        copy = cupy.empty(array.shape, array.dtype)
        copy.set(array)
        return copy

    def download(self, array: DeviceArray) -> NDArray[Any]:
        return cast(NDArray[Any], array.get())

    def launch(self, launch: Launch) -> None:
        if launch.kernel not in self._kernels:
            self._kernels[launch.kernel] = cupy.RawKernel(SOURCE, launch.kernel, options=OPTIONS)
        self._kernels[launch.kernel](
            (launch.blocks,), (launch.threads,), launch.arguments, shared_mem=launch.shared_bytes
        )

    def synchronize(self) -> None:
        cupy.cuda.get_current_stream().synchronize()

    def is_out_of_memory(self, error: Exception) -> bool:
        from_the_pool = isinstance(error, cupy.cuda.memory.OutOfMemoryError)
        return from_the_pool or getattr(error, "status", None) == _CUDA_ERROR_OUT_OF_MEMORY
