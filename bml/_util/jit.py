"""Compiling with Numba, with a cache that cannot go stale or get in the way."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
R = TypeVar("R")


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that Python calls. It releases the GIL, and is cached where possible."""
    # Numba names the cache after the function, and misses edits to helpers in other files.
    function.__qualname__ += f"_{_source_digest(Path(inspect.getfile(function)).parent)}"
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError):  # Raised when no cache directory is writable.
        compiled.enable_caching()
    return cast("Callable[P, R]", compiled)


def subroutine(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a helper that only kernels call. It cannot allocate, so it counts no references."""
    return _helper(function, forceinline=False)


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """Like `subroutine`, but copied into each caller, where constant arguments fold away."""
    return _helper(function, forceinline=True)


def _helper(function: Callable[P, R], forceinline: bool) -> Callable[P, R]:
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(forceinline=forceinline, error_model="numpy", **options)(function)
    return cast("Callable[P, R]", compiled)


@cache
def _source_digest(package: Path) -> str:
    sources = [Path(__file__), *sorted(package.glob("*.py"))]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:8]
