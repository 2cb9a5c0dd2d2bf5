"""`cuda.jit` with our options, as decorators that keep a function's type."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

from numba import cuda

from bml_backends.cuda_common.tiling import MOST_THREADS, SHORT_PATCH

Bits = Any
"""32 cells of one row."""

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function, most_threads: int = MOST_THREADS[SHORT_PATCH]) -> _Function:
    # Asking for room for only one block keeps the assembler from spilling to fit more.
    # Without link-time optimisation a card runs the very PTX that the tests execute.
    return cast(_Function, cuda.jit(launch_bounds=(most_threads, 1), lto=False)(function))


def device(function: _Function) -> _Function:
    return cast(_Function, cuda.jit(device=True, forceinline=True)(function))
