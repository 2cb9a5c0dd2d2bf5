"""The emulator is only evidence if it fails when it should."""

import numpy as np
import pytest

from tests.cuda.tools import require
from tests.emulator.compilers import nvrtc_ptx
from tests.emulator.errors import (
    DivergenceError,
    LaunchError,
    OutOfBoundsError,
    RaceError,
    UnsupportedError,
    UnwrittenError,
)
from tests.emulator.interpreter import Program
from tests.emulator.memory import Array
from tests.emulator.ptx import parse

require("numba_cuda")

KERNEL = """
extern "C" __global__ void __launch_bounds__(512) k(int* a, int* b) {{
    extern __shared__ int s[];
    int t = threadIdx.x, i = blockIdx.x * blockDim.x + t;
    {body}
}}
"""


def run(body, blocks=2, threads=64, shared=256, extra=()):
    """`a` holds 0, 1, 2, … and `b` nothing yet; each has an element for every thread."""
    a, b = Array.of(np.arange(blocks * threads, dtype=np.int32)), Array((blocks * threads,), "i4")
    program = Program(parse(nvrtc_ptx(KERNEL.format(body=body), 86))["k"])
    program.launch(blocks, threads, shared, [a, b, *extra])
    return b.get().tolist()


def test_correct_sharing_passes():
    body = "s[t] = a[i]; __syncthreads(); int x = s[t ^ 1]; __syncthreads(); s[t] = 0; b[i] = x;"
    assert run(body) == [n ^ 1 for n in range(128)]


def test_blocks_may_pass_different_numbers_of_barriers():
    body = """s[t] = t;
        for (int n = 0; n < blockIdx.x; n++) {
            __syncthreads(); int x = s[(t + 1) % 64]; __syncthreads(); s[t] = x;
        }
        b[i] = s[t];"""
    assert run(body, blocks=3) == [(t + block) % 64 for block in range(3) for t in range(64)]


def test_atomics_do_not_race_with_each_other():
    body = "s[t] = 0; __syncthreads(); atomicAdd(s, t); __syncthreads(); b[i] = s[0];"
    assert run(body) == [sum(range(64))] * 128


@pytest.mark.parametrize(
    ("body", "error", "message"),
    [
        ("b[i] = a[i + 1];", OutOfBoundsError, "read at byte 512"),
        ("b[i - 1] = 0;", OutOfBoundsError, "no global array|write at byte"),
        ("s[t + 1] = 0;", OutOfBoundsError, "write at byte 256 of s"),
        ("b[i] = *(int*)((char*)a + 2);", OutOfBoundsError, "misaligned"),
        ("if (t) s[t] = 1; __syncthreads(); b[i] = s[t ^ 1];", UnwrittenError, "read of s"),
        ("if (!blockIdx.x) s[t] = 1; __syncthreads(); b[i] = s[t];", UnwrittenError, "read of s"),
        ("a[i] = b[i];", UnwrittenError, "read of the int32"),
        ("if (i) b[i] = 0;", UnwrittenError, "download"),
        ("s[t] = t; b[i] = s[t ^ 1];", RaceError, "read races with write within"),
        ("s[t] = t; __syncthreads(); b[i] = s[0]; s[t] = 0;", RaceError, "write races with read"),
        ("b[i] = a[i | 63]; if (t == 63) a[i] = 0;", RaceError, "write races with read within"),
        ("s[t / 2] = t;", RaceError, "write races with write within"),
        ("s[t] = 0; atomicAdd(s, 1);", RaceError, "atomic races with write within"),
        ("b[t] = i;", RaceError, "write races with write between"),
        ("int x = a[i ^ 64]; __syncthreads(); a[i] = x;", RaceError, "read between"),
        ("b[i] = a[t]; __syncthreads(); if (i >= 64) a[t] = 0;", RaceError, "read between"),
        ("if (t < 32) __syncthreads();", DivergenceError, "part of a block"),
        ("for (int n = 0; n < t; n++) __syncthreads();", DivergenceError, "part of a block"),
        ("if (t & 1) b[i] = __shfl_sync(~0u, t, 0);", DivergenceError, "part of a warp"),
        ("b[i] = atomicAdd(a, 1);", UnsupportedError, "depends on timing"),
        ("b[i] = sqrtf(a[i]);", UnsupportedError, "unknown"),
    ],
)
def test_a_planted_bug_is_found(body, error, message):
    with pytest.raises(error, match=message):
        run(body)


def test_a_race_between_blocks_that_run_far_apart_is_found():
    with pytest.raises(RaceError, match="between blocks"):
        run("b[i] = i ? 0 : a[0]; if (i == 65535) a[0] = 1;", blocks=1024)


def test_a_shuffle_in_an_incomplete_warp_is_found():
    with pytest.raises(DivergenceError, match="does not have"):
        run("b[i] = __shfl_sync(~0u, t, 0);", threads=48)


@pytest.mark.parametrize(
    "launch", [{"blocks": 0}, {"threads": 513}, {"shared": 49153}, {"extra": [np.int32(0)]}]
)
def test_an_impossible_launch_is_refused(launch):
    with pytest.raises(LaunchError):
        run("b[i] = s[t];", **launch)
