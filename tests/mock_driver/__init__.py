"""A mock NVIDIA driver, under which the real CuPy and numba-cuda run without a card.

`shim.c` becomes `libcuda.so.1` and forwards each call to `calls.Driver`. That keeps the memory and
contexts of each card, and hands launches to the PTX interpreter in tests/emulator. It finishes each
call before it returns, and runs the PTX and not the machine code, so it shows nothing about either.
"""

import os
import subprocess
from pathlib import Path


def built_driver(folder):
    """Build the driver in `folder`, and return the environment in which a process finds it."""
    shim = Path(__file__).with_name("shim.c")
    subprocess.run(["cc", "-shared", "-fPIC", shim, "-o", folder / "libcuda.so.1"], check=True)
    paths = os.pathsep.join(filter(None, [str(folder), os.environ.get("LD_LIBRARY_PATH")]))
    return {"LD_LIBRARY_PATH": paths, "CUPY_CACHE_DIR": str(folder / "cupy")}
