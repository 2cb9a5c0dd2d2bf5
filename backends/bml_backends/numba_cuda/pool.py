"""A pool of GPU memory. numba-cuda has none, and freeing memory there waits for the whole GPU."""

import math
import weakref
from collections import defaultdict
from typing import Any

import numpy as np
from numba import cuda
from numba.cuda.cudadrv.driver import CudaAPIError
from numpy.typing import DTypeLike

_SMALLEST_BLOCK = 512


class PooledArray:
    """A C-contiguous array in a `block` of GPU memory, with what a launch needs to know of it."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any], block: Any) -> None:
        self.shape, self.dtype, self.block = tuple(map(int, shape)), dtype, block
        self.kind = dtype.char, len(shape)
        """The type and the number of axes, for which Numba compiles a kernel."""
        size, address = math.prod(self.shape), block.device_pointer_value
        strides = (dtype.itemsize * math.prod(self.shape[k + 1 :]) for k in range(len(shape)))
        self.parameters = 0, 0, size, dtype.itemsize, address, *self.shape, *strides
        """The fields in which Numba passes an array to a kernel. The first two are unused."""


class MemoryPool:
    """Allocates GPU arrays, reusing dropped ones. An array must outlive any work queued on it."""

    def __init__(self) -> None:
        self._spare: defaultdict[int, list[Any]] = defaultdict(list)

    @property
    def spare_bytes(self) -> int:
        return sum(size * len(blocks) for size, blocks in list(self._spare.items()))

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike) -> PooledArray:
        item = np.dtype(dtype)
        size = _block_size(math.prod(shape) * item.itemsize)
        try:
            block = self._spare[size].pop()
        except IndexError:
            block = self._allocate(size)
        array = PooledArray(shape, item, block)
        weakref.finalize(array, self._spare[size].append, block).atexit = False
        return array

    def _allocate(self, size: int) -> Any:
        try:
            return cuda.current_context().memalloc(size)
        except CudaAPIError:
            for blocks in list(self._spare.values()):
                blocks.clear()
            return cuda.current_context().memalloc(size)


def _block_size(size: int) -> int:
    """Round a size in bytes up to one of four values per doubling, so that blocks get reused."""
    unit = max(_SMALLEST_BLOCK, 2 ** size.bit_length() // 8)
    return max(1, -(-size // unit)) * unit
