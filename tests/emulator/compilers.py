"""Compiles the backends' kernels with their own compilers, neither of which needs a driver."""

import os
from importlib.util import find_spec
from types import SimpleNamespace
from unittest import mock

from bml_backends.cupy_raw.source import OPTIONS

INSTALL = 'pip install ".[cuda-test]"'


def have_compilers():
    return find_spec("numba_cuda") is not None


def tools_are_required():
    return os.environ.get("BML_REQUIRE_CUDA_TOOLS") == "1"


def nvrtc_ptx(source, capability):
    from cuda.bindings import nvrtc

    def fetch(get_size, get):
        text = bytes(get_size(program)[1])
        get(program, text)
        return text.rstrip(b"\0").decode()

    _, program = nvrtc.nvrtcCreateProgram(source.encode(), b"kernels.cu", 0, [], [])
    options = [option.encode() for option in (*OPTIONS, f"-arch=compute_{capability}")]
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        if status != nvrtc.nvrtcResult.NVRTC_SUCCESS:
            raise RuntimeError(fetch(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog))
        return fetch(nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def pretend_card(capability):
    """Numba asks for the current card whenever it compiles a device function."""
    context = SimpleNamespace(device=SimpleNamespace(compute_capability=divmod(capability, 10)))
    return mock.patch(
        "numba.cuda.cudadrv.devices._runtime.get_or_create_context", return_value=context
    )


def numba_ptx(kernel, signature, capability):
    from numba import cuda

    bounds = kernel.targetoptions["launch_bounds"]
    with pretend_card(capability):
        cc = divmod(capability, 10)
        return cuda.compile_ptx(kernel.py_func, signature, cc=cc, launch_bounds=bounds)[0]
