"""The lines of `numba-cuda` that need a card, run under Numba's simulator.

That says nothing about the kernels, whose integers behave differently there.
"""

import os
import subprocess
import sys
from pathlib import Path

from tests.cuda.tools import require

require("numba_cuda")

SCRIPT = """
from numba import cuda

# The simulator compiles nothing, and refuses the options for a compiler.
jit = cuda.jit
cuda.jit = lambda device=False, **_: jit(device=device)

from bml_backends.numba_cuda import NumbaCudaBackend
from bml_backends.numba_cuda.gpu import NumbaGpu
from tests.cuda.compare import assert_agrees, lattices_of

backend = object.__new__(NumbaCudaBackend)
backend.gpu = NumbaGpu(0)
assert_agrees(backend, lattices_of(5, 2), 1, [(2, 2), [1], 3])
with backend.gpu.selected():
    print(backend.gpu.free_bytes() > 0)
"""


def test_the_calls_work_under_the_simulator():
    output = subprocess.check_output(
        [sys.executable, "-c", SCRIPT],
        env=os.environ | {"NUMBA_ENABLE_CUDASIM": "1"},
        cwd=Path(__file__).parents[2],
        text=True,
        timeout=120,
    )
    assert output.strip() == "True"


def test_out_of_memory_is_told_from_other_errors():
    from cuda.bindings.driver import CUresult
    from numba.cuda.cudadrv.driver import CudaAPIError

    from bml_backends.numba_cuda.gpu import NumbaGpu

    assert NumbaGpu(0).is_out_of_memory(CudaAPIError(CUresult.CUDA_ERROR_OUT_OF_MEMORY, ""))
    assert not NumbaGpu(0).is_out_of_memory(CudaAPIError(CUresult.CUDA_ERROR_LAUNCH_FAILED, ""))
