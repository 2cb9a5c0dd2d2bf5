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
    """Cores open to this process, respecting `taskset`, CPU quotas, SLURM and NUMBA_NUM_THREADS."""
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    return max(1, min([cores, *_core_limits(), *_settings("NUMBA_NUM_THREADS"), *_slurm_cores()]))


def available_memory() -> int:
    """Bytes that can be allocated without swapping or passing a container's or job's limit."""
    per_core = [size * cores for size in _settings("SLURM_MEM_PER_CPU") for cores in _slurm_cores()]
    slurm = [size * 2**20 for size in (*_settings("SLURM_MEM_PER_NODE"), *per_core) if size]
    return min([psutil.virtual_memory().available, *cgroups.memory_limits(), *slurm])


def _slurm_cores() -> list[int]:
    """Not every cluster enforces what a job has been given."""
    return _settings("SLURM_CPUS_PER_TASK") or _settings("SLURM_CPUS_ON_NODE")


def _settings(name: str) -> list[int]:
    """The number in an environment variable, if it holds one."""
    return [int(text)] if (text := os.environ.get(name, "")).isdecimal() else []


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
