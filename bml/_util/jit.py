"""Compiling with Numba, with a cache that cannot go stale or get in the way."""

import hashlib
import inspect
import logging
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import event
from numba.core.caching import FunctionCache
from numba.core.types import unliteral

P = ParamSpec("P")
R = TypeVar("R")


class _CompilingNotice(event.Listener):  # type: ignore[misc]
    """Says once why nothing seems to happen. Numba reports only what was not in its cache."""

    def __init__(self) -> None:
        self.kernels: set[object] = set()
        self.was_given = False

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] in self.kernels and not self.was_given:
            self.was_given = True
            logging.getLogger("bml").info(
                "Compiling for this CPU, which takes some seconds and is done once"
            )

    def on_end(self, ended: event.Event) -> None:
        pass


event.register("numba:compile", _notice := _CompilingNotice())


class _OptionalCache(FunctionCache):  # type: ignore[misc]
    """A file that is damaged or cannot be written costs a compile. Numba's own cache raises."""

    def load_overload(self, signature: Any, context: object) -> object:
        try:
            compiled = super().load_overload(signature, context)
        except Exception:  # Unpickling damaged data can raise anything.
            self._empty()
            return None
        # After a failed write, the index may point to the file of another signature.
        return compiled if compiled and compiled.signature.args == signature else None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:
            self._empty()
            _report_unwritable(self.cache_path, getattr(error, "strerror", None) or repr(error))

    def _empty(self) -> None:
        with suppress(OSError):
            self.flush()


@cache  # So that it is said once.
def _report_unwritable(folder: str, cause: str) -> None:
    logging.getLogger("bml").warning(
        "Compiled code cannot be kept in %s (%s), so the next run compiles it again. "
        "NUMBA_CACHE_DIR names another folder",
        folder,
        cause,
    )


def kernel(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that Python calls. It releases the GIL, and is cached where possible."""
    # Numba names the cache after the function, and misses edits to helpers in other files.
    package = ".".join(function.__module__.split(".")[:2])
    function.__qualname__ += f"_{_source_digest(package)}"
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    _notice.kernels.add(compiled)
    with suppress(RuntimeError, OSError):  # Raised when no cache directory is writable.
        compiled._cache = _OptionalCache(function)
    return cast("Callable[P, R]", compiled)


def subroutine(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a helper that only kernels call. It cannot allocate, so it counts no references."""
    return _helper(function, forceinline=False)


def inline(function: Callable[P, R]) -> Callable[P, R]:
    """Like `subroutine`, but copied into each caller, where constant arguments fold away."""
    return _helper(function, forceinline=True)


def expanded(function: Callable[P, R]) -> Callable[P, R]:
    """Like `inline`, but never compiled on its own: quicker for a large helper with one caller."""
    return cast("Callable[P, R]", numba.njit(inline="always", error_model="numpy")(function))


def _helper(function: Callable[P, R], forceinline: bool) -> Callable[P, R]:
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    compiled = numba.njit(forceinline=forceinline, error_model="numpy", **options)(function)
    # Numba would compile it again for each constant argument, which LLVM folds anyway.
    template = compiled.get_call_template
    compiled.get_call_template = lambda args, kws: template(tuple(map(unliteral, args)), kws)
    return cast("Callable[P, R]", compiled)


@cache
def _source_digest(package: str) -> str:
    folder = Path(inspect.getfile(sys.modules[package])).parent
    sources = [Path(__file__), *sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:8]
