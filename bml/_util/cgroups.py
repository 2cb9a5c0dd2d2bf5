"""The limits that Linux control groups, of version 1 or 2, set on a container or a batch job."""

import math
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def memory_limits() -> list[int]:
    """In bytes, of this process's group and of those around it."""
    return [
        limit
        for group in _groups("memory")
        for limit in _numbers(group / "memory.max", group / "memory.limit_in_bytes")
    ]


def core_limits() -> list[int]:
    """The same for quotas of CPU time, rounded up to whole cores."""
    quotas = [
        _numbers(group / "cpu.max", group / "cpu.cfs_quota_us", group / "cpu.cfs_period_us")
        for group in _groups("cpu")
    ]
    return [math.ceil(quota[0] / quota[1]) for quota in quotas if len(quota) == 2 and quota[1]]


def _groups(controller: str) -> Iterator[Path]:
    for line in _text(_MEMBERSHIP).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        # Version 2 names no controllers. Version 1 mounts each set in a folder of its own.
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for mount in {controllers, controllers and controller}:
                yield from (_ROOT / mount / group for group in (own, *own.parents))


def _numbers(*files: Path) -> list[int]:
    """No limit is written as "max" or -1, and so is left out."""
    return [int(word) for file in files for word in _text(file).split() if word.isdecimal()]


def _text(file: Path) -> str:
    try:
        return file.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""
