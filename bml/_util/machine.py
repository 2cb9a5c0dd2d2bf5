"""The cores, memory and cache folder that this process may use."""

import os
from functools import cache
from pathlib import Path

import platformdirs
import psutil

from bml._util import cgroups
from bml._util.errors import InputValueError

_core_limits = cache(cgroups.core_limits)  # Reading them costs more than a small run does.


def usable_cores() -> int:
    """Cores open to this process, respecting `taskset`, CPU quotas and NUMBA_NUM_THREADS."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    cap = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, min(cores, int(cap) if cap.isdecimal() else cores, *_core_limits()))


def available_memory() -> int:
    """Bytes that can be allocated without swapping or passing a container's or job's limit."""
    return min([psutil.virtual_memory().available, *cgroups.memory_limits()])


def require_memory(needed: int, what: str, advice: str) -> None:
    """Raise `ValueError` if `what` needs more bytes than are available."""
    # Asking the system costs more than a small run does.
    if needed > 2**26 and needed > (available := available_memory()):
        raise InputValueError(
            f"{what} needs {format_bytes(needed)} of memory, "
            f"but only {format_bytes(available)} is available; {advice}"
        )


def cache_dir() -> Path:
    """Where to keep what can be made again. It may not exist yet, or be writable."""
    return Path(os.environ.get("BML_CACHE_DIR") or platformdirs.user_cache_dir("bml-traffic"))


def format_bytes(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
