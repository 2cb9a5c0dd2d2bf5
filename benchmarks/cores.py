"""How many cores a long sweep to a folder could use. This needs Linux and GCC."""

import ctypes
import multiprocessing
import os
import subprocess
import time
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import bml
from benchmarks.figures import Figure, in_new_process
from benchmarks.meters import CPU
from benchmarks.yardsticks import find_compiler

_DENSITIES = [0.15, 0.25]
_CPU_SECONDS = 40


class _Cost(NamedTuple):
    wall: float
    cpu: float
    """Of the parent and its workers."""
    parent: float
    under_gil: float
    """In the parent."""


def share_under_gil(size: int) -> Figure:
    cost = _costs(size)[1]
    detail = f"of {cost.cpu:.0f} CPU seconds, of which the parent took {cost.parent:.1f} in all"
    return Figure(100 * cost.under_gil / cost.cpu, detail)


def two_workers_against_one(size: int) -> Figure:
    one, two = _costs(size)
    return Figure(one.wall / two.wall, f"{one.wall:.1f} s and {two.wall:.1f} s")


@cache
def _costs(size: int) -> list[_Cost]:
    with TemporaryDirectory() as folder:
        library, source = Path(folder, "gil.so"), Path(__file__).with_name("gil.c")
        command = [find_compiler(), "-O2", "-shared", "-fPIC", str(source), "-o", str(library)]
        subprocess.run(command, check=True)
        return in_new_process(partial(_one_worker_and_two, size), {"LD_PRELOAD": str(library)})


def _one_worker_and_two(size: int) -> list[_Cost]:
    del os.environ["LD_PRELOAD"]  # It would slow the workers down.
    _sweep(size, 2, 1)  # Imports, and loads the kernels.
    instances = 2**25 // size**2
    instances = round(instances * _CPU_SECONDS / _sweep(size, instances, 1).cpu)
    return [_sweep(size, instances, workers) for workers in (1, 2)]


def _sweep(size: int, instances: int, workers: int) -> _Cost:
    with TemporaryDirectory() as out:
        before = _so_far()
        bml.sweep(size, _DENSITIES, instances, every="log", out=out, backend=CPU, workers=workers)
        wall = time.perf_counter() - before.wall
        for child in multiprocessing.active_children():
            child.join()  # Only then is its time counted.
        return _Cost(wall, *(a - b for a, b in zip(_so_far()[1:], before[1:], strict=True)))


def _so_far() -> _Cost:
    without_gil = ctypes.CDLL(None).nanoseconds_without_gil
    without_gil.restype = ctypes.c_longlong
    parent, times = time.process_time(), os.times()
    cpu = parent + times.children_user + times.children_system
    return _Cost(time.perf_counter(), cpu, parent, parent - without_gil() / 1e9)
