"""The cores, memory and cache folder that this process may use."""

import os
from pathlib import Path

import platformdirs
import psutil

from bml._util.errors import InputValueError

_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUP = Path("/proc/self/cgroup")


def usable_cores() -> int:
    """Cores open to this process, respecting `taskset`, batch schedulers and NUMBA_NUM_THREADS."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    cap = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, min(cores, int(cap))) if cap.isdecimal() else cores


def available_memory() -> int:
    """Bytes that can be allocated without swapping or passing a container's or job's limit."""
    return min([psutil.virtual_memory().available, *_cgroup_memory_limits()])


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


def _cgroup_memory_limits() -> list[int]:
    try:
        own = Path(_OWN_CGROUP.read_text().rpartition("::/")[2].strip())
        files = [_CGROUP_ROOT / group / "memory.max" for group in (own, *own.parents)]
        limits = [file.read_text().strip() for file in files if file.exists()]
    except OSError:
        return []
    return [int(limit) for limit in limits if limit.isdecimal()]
