"""Prints the host's time for one launch: `python -m tests.mock_driver.launch_cost`.

The real libraries launch into a driver that returns at once, so a real driver's time comes on top.
"""

import ctypes
import os
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import repeat

import numpy as np

import bml
from bml.backend.auto import Job
from bml.backend.registry import get_backend
from bml.bench.runners import step_in_kernel
from bml_backends.cuda_common.tiling import best_tiling
from tests.mock_driver import built_driver
from tests.mock_driver.__main__ import Machine, Setup
from tests.mock_driver.calls import FIRST_CONTEXT

LAUNCHES = 2000


def microseconds(run):
    run()
    return 1e6 * min(repeat(run, number=1, repeat=15)) / LAUNCHES


def row_kernel(name):
    """Planning each launch is included."""
    model, backend = bml.Model((1024, 1056)), get_backend(name, self_test=False)
    batch, _ = backend.start_batch(bml.Start(model, 0, bml.Recipe(0.3), np.arange(1)), 1)
    batch.advance(2)  # The idle driver loads no kernels.
    return lambda: batch.advance(LAUNCHES * best_tiling(model).steps)


def plain_kernel():
    backend, job = (
        get_backend("numba-cuda", self_test=False),
        Job(bml.Model((8, 8)), 1, 2, None, 1, 0),
    )
    step_in_kernel("plain", backend, job)
    return lambda: step_in_kernel("plain", backend, replace(job, steps=LAUNCHES))


def main():
    Machine(Setup()).install()
    warnings.simplefilter("ignore")
    runs = {f"{name}, row kernel": row_kernel(name) for name in ("numba-cuda", "cupy")}
    runs["numba-cuda, plain kernel"] = plain_kernel()
    ctypes.c_uint64.in_dll(ctypes.CDLL("libcuda.so.1"), "idle_context").value = FIRST_CONTEXT
    for name, run in runs.items():
        print(f"{name}: {microseconds(run):.1f} µs")


if __name__ == "__main__":
    if sys.argv[1:]:
        main()
    else:
        with TemporaryDirectory() as folder:
            command = [sys.executable, "-m", __spec__.name, "on the mock driver"]
            subprocess.run(command, env=os.environ | built_driver(Path(folder)), check=True)
