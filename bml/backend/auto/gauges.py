"""Reads what a sample uses besides time: memory, and its share of the CPU."""

import ctypes
import operator
import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from time import perf_counter, process_time, thread_time

import psutil

from bml.backend.auto.results import QUIET_SHARE

_TICK = 0.01
"""The seconds by which the system's counts of CPU time may be off."""
_SPIN_SECONDS = 0.05


class CpuGauge:
    """Tells how the cores that this process may run on have been used since it was made."""

    def __init__(self) -> None:
        has_affinity = hasattr(os, "sched_getaffinity")
        self._cores = os.sched_getaffinity(0) if has_affinity else range(os.cpu_count() or 1)
        self._began = self._clocks()

    def read(self, threads: int) -> tuple[float, float]:
        """Return the cores that we kept busy, and the share of `threads` cores left to us."""
        wall, own, busy = map(operator.sub, self._clocks(), self._began)
        free = len(self._cores) - max(0, busy - own - _TICK) / wall
        share = free / min(threads, len(self._cores))
        if own / wall < QUIET_SHARE:
            # We either slept or had to wait, as behind a quota. A loop that never sleeps can tell.
            began, cpu_began = perf_counter(), thread_time()
            while (spun := perf_counter() - began) < _SPIN_SECONDS:
                pass
            share = min(share, (thread_time() - cpu_began) / spun)
        return own / wall, min(1.0, max(0.01, share))

    def _clocks(self) -> tuple[float, float, float]:
        """Return the seconds of the clock, of our own processes, and of all work on our cores."""
        ours = [x for core, x in enumerate(psutil.cpu_times(percpu=True)) if core in self._cores]
        busy = sum(x.user + x.system + getattr(x, "steal", 0) for x in ours)
        own = os.times()
        return perf_counter(), process_time() + own.children_user + own.children_system, busy


def reset_peak_memory() -> int:
    """Lower the recorded peak to the memory in use, and return it. Only Linux can do that."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return peak_memory()


def peak_memory() -> int:
    """Return the peak resident memory of this process in bytes, since the last reset on Linux."""
    with suppress(OSError):
        if found := re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text()):
            return 1024 * int(found[1])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    memory = psutil.Process().memory_info()
    return int(getattr(memory, "peak_wset", memory.rss))
