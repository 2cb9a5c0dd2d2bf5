"""The calls to numba-cuda: the only lines of this backend that need a card."""

import warnings
from contextlib import AbstractContextManager
from typing import Any, cast

import numpy as np
from numba import cuda
from numpy.typing import DTypeLike, NDArray

from bml_backends.cuda_common.gpu import DeviceArray, Launch
from bml_backends.numba_cuda import kernels

_CUDA_ERROR_OUT_OF_MEMORY = 2


class NumbaGpu:
    def __init__(self, number: int) -> None:
        self._number = number
        self.empty, self.upload = cuda.device_array, cuda.to_device
        self.synchronize = cuda.synchronize

    def selected(self) -> AbstractContextManager[object]:
        return cast(AbstractContextManager[object], cuda.gpus[self._number])

    def free_bytes(self) -> int:
        return cast(int, cuda.current_context().get_memory_info().free)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        return self.upload(np.zeros(shape, dtype))

    def download(self, array: DeviceArray) -> NDArray[Any]:
        return cast(NDArray[Any], array.copy_to_host())

    def launch(self, launch: Launch) -> None:
        kernel = getattr(kernels, launch.kernel)
        with warnings.catch_warnings():
            # A small job has few blocks, which is nothing that the user could mend.
            warnings.filterwarnings("ignore", ".*Grid size")
            configured = kernel[launch.blocks, launch.threads, 0, launch.shared_bytes]
        configured(*launch.arguments)

    def is_out_of_memory(self, error: Exception) -> bool:
        return getattr(error, "code", None) == _CUDA_ERROR_OUT_OF_MEMORY
