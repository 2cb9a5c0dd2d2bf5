"""What the report says of a failure: only listed facts, as a message may hold anything."""

import re
from pathlib import Path
from traceback import walk_tb
from typing import NamedTuple

_ROOT = Path(__file__).resolve().parents[2]
_OUR_PACKAGES = "bml", "bml_backends", "tools"
_LIBRARIES = "cuda", "cupy", "cupy_backends", "jax", "jaxlib", "numba", "numba_cuda", "numpy"
_FRAMES = 4
_CODES = re.compile(
    r"\b(?:(?:CUDA|NVRTC|NVVM)_ERROR_[A-Z_]{1,50}|cudaError[A-Za-z]{1,50}|RESOURCE_EXHAUSTED"
    r"|differs from the spec at L = \d+|exit status \d+|Segmentation fault|lack of memory)\b"
)


class Failure(NamedTuple):
    facts: str
    """What may be published: our own words, the type of an error, its codes and our lines."""
    details: str = ""
    """The full text, which is shown only in the terminal."""


def failure_of(what: str, details: str) -> Failure:
    """Return a failure that is described by our words `what`, and the known codes in `details`."""
    return Failure("\n".join([what, *dict.fromkeys(_CODES.findall(details))]), details)


def failure_from(error: BaseException, details: str) -> Failure:
    """Return a failure that names the type of `error`, and the last of our lines that it passed."""
    kinds = (kind for kind in type(error).__mro__ if _is_listed(kind))
    places = [
        f"{Path(frame.f_code.co_filename).resolve().relative_to(_ROOT).as_posix()}, line {line}"
        for frame, line in walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] in _OUR_PACKAGES
        and Path(frame.f_code.co_filename).resolve().is_relative_to(_ROOT)
    ]
    return failure_of("\n".join([*places[-_FRAMES:], next(kinds).__name__]), details)


def _is_listed(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("builtins", *_OUR_PACKAGES, *_LIBRARIES)
