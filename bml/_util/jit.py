"""Compiling with Numba, with a cache that cannot go stale or get in the way.

Each use of Numba's internals only saves time, and is left out where they are not as expected.
"""

import hashlib
import inspect
import logging
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import llvmlite
import numba

P = ParamSpec("P")
R = TypeVar("R")

_checking = threading.Lock()
_checked: set[object] = set()


class _OptionalCache:
    """A file that is damaged or cannot be written costs a compile. Numba's own cache raises."""

    def __init__(self, numbas: Any) -> None:
        self._numbas, self._load, self._save = numbas, numbas.load_overload, numbas.save_overload
        self.cache_path = numbas.cache_path

    def __getattr__(self, name: str) -> Any:
        return getattr(self._numbas, name)

    def load_overload(self, signature: object, *others: object, **named: object) -> object:
        try:
            compiled = self._load(signature, *others, **named)
            # After a failed write, the index may point to the file of another signature.
            if compiled and compiled.signature.args == signature:
                return compiled
        except Exception:  # Unpickling damaged data can raise anything.
            self._empty()
        _report_compiling()
        return None

    def save_overload(self, *arguments: object, **named: object) -> None:
        try:
            self._save(*arguments, **named)
        except Exception as error:
            self._empty()
            _report_unwritable(self.cache_path, getattr(error, "strerror", None) or repr(error))

    def _empty(self) -> None:
        with suppress(Exception):
            self.flush()


@cache  # So that it is said once.
def _report_compiling() -> None:
    logging.getLogger("bml").info(
        "Compiling for this CPU, which takes some seconds and is done once"
    )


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
    digest = _source_digest(".".join(function.__module__.split(".")[:2]))
    function.__qualname__ += f"_{digest}"
    jit = partial(numba.njit, nogil=True, error_model="numpy")
    with suppress(Exception):  # Numba also raises when no cache directory is writable.
        compiled = jit(cache=True)(function)
        compiled._cache = _OptionalCache(compiled._cache)
        if digest in compiled._cache._impl.filename_base:
            return cast("Callable[P, R]", compiled)
    return cast("Callable[P, R]", jit()(function))


def check_once(compiled: Callable[..., object], check: Callable[[], None]) -> None:
    """Call `check`, which runs this kernel, unless it has passed for the same compiled code."""
    with _checking:
        if compiled in _checked:
            return
        if not ((record := _record_of_passing(compiled)) and record.exists()):
            check()
            # The name has changed if the check had to compile.
            if record := _record_of_passing(compiled):
                with suppress(OSError):
                    record.touch()
        _checked.add(compiled)


def _record_of_passing(compiled: Any) -> Path | None:
    """An empty file in the kernel's cache, named after all that decides the machine code."""
    with suppress(Exception):
        folder, name = Path(compiled.stats.cache_path), compiled._cache._impl.filename_base
        files = sorted((file.name, file.stat().st_size) for file in folder.glob(f"{name}*.nb?"))
        cpu = compiled.targetctx.codegen().magic_tuple()
        facts = repr((files, cpu, numba.__version__, llvmlite.__version__))
        return folder / f"{name}.{hashlib.sha256(facts.encode()).hexdigest()[:16]}.passed"
    return None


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
    wanted = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    wanted["forceinline"] = forceinline
    options = {}
    with suppress(AttributeError):  # Numba would refuse an unknown option only when it compiles.
        known = numba.core.cpu.CPUTargetOptions
        options = {name: value for name, value in wanted.items() if hasattr(known, name)}
    compiled = numba.njit(error_model="numpy", **options)(function)
    # Numba would compile it again for each constant argument, which LLVM folds anyway.
    with suppress(Exception):
        typed, unliteral = compiled.get_call_template, numba.types.unliteral
        if list(inspect.signature(typed).parameters) == ["args", "kws"]:
            compiled.get_call_template = lambda args, kws: typed(tuple(map(unliteral, args)), kws)
    return cast("Callable[P, R]", compiled)


@cache
def _source_digest(package: str) -> str:
    folder = Path(inspect.getfile(sys.modules[package])).parent
    sources = [Path(__file__), *sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()[:8]
