"""The most memory that this process has held at once."""

import re
import sys
from contextlib import suppress
from pathlib import Path

import psutil


def reset_peak_memory() -> None:
    """Start again from the present use. Only Linux can; elsewhere the peak is the lifetime one."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def peak_memory() -> int:
    """Resident bytes at the peak."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    return psutil.Process().memory_info().rss
