"""The lines of `cupy` that need a card, held to the signatures in the installed CuPy."""

import inspect
import re
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from bml_backends.cuda_common.gpu import Launch
from bml_backends.cupy_raw.source import OPTIONS, SOURCE
from tests.cuda.compare import assert_agrees, lattices_of
from tests.cuda.tools import require
from tests.emulator import emulated_backends
from tests.emulator.memory import Array
from tests.emulator.ptx import parse

require("numba_cuda", "cupy")

import cupy  # noqa: E402

from bml_backends.cupy_raw.gpu import CupyGpu  # noqa: E402


def checked(real, fake):
    """Return `fake`, but accepting only calls that `real` would."""
    try:
        signature = inspect.signature(real)
    except ValueError:
        # Cython puts it in the docstring, with C types. The last is that of the user's manual.
        text = re.findall(r"^[\w.]+\((.*)\)(?: ->.*)?$", real.__doc__, re.MULTILINE)[-1]
        untyped = re.sub(r"\w+ (?=\w)|\\", "", text)
        signature = inspect.signature(eval(f"lambda {untyped}: None"))

    def call(*args, **kwargs):
        signature.bind(*args, **kwargs)
        return fake(*args, **kwargs)

    return call


class FakeArray(Array):
    get = checked(cupy.ndarray.get, Array.get)

    def _set(self, values):
        assert (values.shape, values.dtype) == (self.shape, self.dtype)
        vars(self).update(vars(Array.of(values)))

    set = checked(cupy.ndarray.set, _set)


def test_the_calls_fit_cupy(monkeypatch):
    backend = emulated_backends()["cupy"]
    emulator, real_kernel, devices = backend.gpu, cupy.RawKernel, set()

    def kernel(code, name, options):
        assert real_kernel(code, name, options).code == SOURCE

        def call(self, grid, block, args, shared_mem):
            assert all(isinstance(x, Array | np.int32) for x in args), "CuPy widens a Python int"
            emulator.launch(Launch(name, *grid, *block, shared_mem, args, ()))

        return type("Kernel", (), {"__call__": checked(real_kernel.__call__, call)})()

    stream_class = cupy.cuda.Stream
    stream = type("Stream", (), {"synchronize": checked(stream_class.synchronize, id)})()
    for owner, name, fake in [
        (cupy, "empty", FakeArray),
        (cupy, "zeros", lambda shape, dtype: FakeArray.of(np.zeros(shape, dtype))),
        (cupy, "RawKernel", kernel),
        (cupy.cuda, "Device", lambda number: nullcontext(devices.add(number))),
        (cupy.cuda, "get_current_stream", lambda: stream),
        (cupy.cuda.runtime, "memGetInfo", lambda: (2**24, 2**30)),
        (cupy, "get_default_memory_pool", lambda: SimpleNamespace(free_bytes=lambda: 2**24)),
    ]:
        monkeypatch.setattr(owner, name, checked(getattr(owner, name), fake))

    backend.gpu = CupyGpu(3)
    assert_agrees(backend, lattices_of(545, 2), 1, [(2, 2), [1], 3])
    assert backend.gpu.free_bytes() == 2**25
    assert callable(cupy.cuda.MemoryPool.free_bytes)
    assert devices == {3}


def test_cupys_own_compiler_emits_the_code_that_is_emulated(monkeypatch):
    compiler, gpu = cupy.cuda.compiler, emulated_backends()["cupy"].gpu
    target = f"-arch=compute_{gpu.capability}", "ptx"
    monkeypatch.setattr(compiler, "_get_arch_for_options_for_nvrtc", lambda arch: target)
    options = cupy._core.core.assemble_cupy_compiler_options(OPTIONS)
    ptx, _ = compiler.compile_using_nvrtc(SOURCE, (*options, "-ftz=true"), str(gpu.capability))
    assert parse(ptx.decode()) == parse(gpu.ptx(None))


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (cupy.cuda.memory.OutOfMemoryError(1, 1), True),
        (cupy.cuda.runtime.CUDARuntimeError(2), True),
        (cupy.cuda.runtime.CUDARuntimeError(700), False),
    ],
)
def test_out_of_memory_is_told_from_other_errors(error, expected):
    assert CupyGpu(0).is_out_of_memory(error) is expected
