"""The calls to numba-cuda: the only lines of this backend that need a card."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, cast

import numpy as np
from numba import cuda
from numpy.typing import DTypeLike, NDArray

from bml_backends.cuda_common.driver import Card
from bml_backends.cuda_common.gpu import DeviceArray, Launch
from bml_backends.numba_cuda import draw, packing, rows

_configuring = threading.Lock()


def find_kernel(name: str) -> Any:
    return getattr(draw if name == "draw" else packing if "pack" in name else rows, name)


class NumbaGpu:
    def __init__(self, card: Card) -> None:
        self._number, self.multiprocessors = card.number, card.multiprocessors
        self.empty = cuda.device_array

    def selected(self) -> AbstractContextManager[object]:
        return cast(AbstractContextManager[object], cuda.gpus[self._number])

    def free_bytes(self) -> int:
        return cast(int, cuda.current_context().get_memory_info().free)

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        return self.upload(np.zeros(shape, dtype))

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        # A copy would inherit odd strides, for which Numba compiles a kernel that nothing tested.
        copy = cuda.device_array(array.shape, array.dtype)
        copy.reshape(-1).copy_to_device(array.reshape(-1), cuda.per_thread_default_stream())
        return copy

    def synchronize(self) -> None:
        cuda.per_thread_default_stream().synchronize()

    def download(self, array: DeviceArray) -> NDArray[Any]:
        copy = array.copy_to_host(stream=cuda.per_thread_default_stream())
        self.synchronize()
        return cast(NDArray[Any], copy)

    def launch(self, launch: Launch) -> None:
        shape = launch.blocks, launch.threads, cuda.per_thread_default_stream(), launch.shared_bytes
        with _no_warning_of_few_blocks():
            configured = find_kernel(launch.kernel)[shape]
        configured(*launch.arguments)


@contextmanager
def _no_warning_of_few_blocks() -> Iterator[None]:
    """The user could not mend that. Python's filters of warnings are not safe among threads."""
    with _configuring:
        before = cuda.config.CUDA_LOW_OCCUPANCY_WARNINGS
        cuda.config.CUDA_LOW_OCCUPANCY_WARNINGS = False
        try:
            yield
        finally:
            cuda.config.CUDA_LOW_OCCUPANCY_WARNINGS = before
