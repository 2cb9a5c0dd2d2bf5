"""The calls to CuPy: the only lines of this backend that need a card."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, cast

import cupy
from numpy.typing import NDArray

from bml_backends.cuda_common.driver import Card
from bml_backends.cuda_common.gpu import DeviceArray, Launch
from bml_backends.cupy_raw.source import OPTIONS, source_of


class CupyGpu:
    def __init__(self, card: Card) -> None:
        self._number, self.multiprocessors = card.number, card.multiprocessors
        self._kernels: dict[str, Any] = {}
        self.empty, self.zeros = cupy.empty, cupy.zeros

    @contextmanager
    def selected(self) -> Iterator[None]:
        # `with cupy.cuda.Device` would end by selecting card 0, and so make a context there.
        before = cupy.cuda.driver.ctxGetCurrent()
        try:
            cupy.cuda.runtime.setDevice(self._number)
            with cupy.cuda.Stream.ptds:
                yield
        finally:
            cupy.cuda.driver.ctxSetCurrent(before)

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
            self._kernels[launch.kernel] = cupy.RawKernel(
                source_of(launch.kernel), launch.kernel, options=OPTIONS
            )
        self._kernels[launch.kernel](
            (launch.blocks,), (launch.threads,), launch.arguments, shared_mem=launch.shared_bytes
        )

    def synchronize(self) -> None:
        cupy.cuda.get_current_stream().synchronize()
