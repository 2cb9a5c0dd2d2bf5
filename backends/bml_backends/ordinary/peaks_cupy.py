"""Probes the peak rates of a GPU, with the work of `peaks_numba` and a thread for each word."""

from typing import Any

import cupy
import numpy as np

from bml.backend.auto.job import Job

SOURCE = """
extern "C" __global__ void mix(const unsigned* words, unsigned* out, int size) {
    int k = blockIdx.x * blockDim.x + threadIdx.x;
    if (k >= size - 4) return;
    unsigned a = words[k], b = words[k + 1], c = words[k + 2], d = words[k + 3], e = words[k + 4];
    #pragma unroll
    for (int round = 0; round < 64; round++) {
        unsigned f = b ^ c & e, g = c ^ d & a, h = d ^ e & b, i = e ^ a & c;
        e = a ^ b & d, a = f, b = g, c = h, d = i;
    }
    out[k] ^= a;
}
extern "C" __global__ void invert(const unsigned* words, unsigned* out, int size) {
    int k = blockIdx.x * blockDim.x + threadIdx.x;
    if (k < size) out[k] = ~out[k];
}
"""
_WORDS = 2**22


def logic(backend: Any, job: Job, timed: Any) -> int:
    _repeat("mix", _WORDS + 4, backend.gpu, job, timed)
    return _WORDS * 32 * (5 * 64 - 6)


def memory(backend: Any, job: Job, timed: Any) -> int:
    _repeat("invert", words := job.model.cells // 4 + 1, backend.gpu, job, timed)
    return words * 4 * 2


def _repeat(name: str, size: int, gpu: Any, job: Job, timed: Any) -> None:
    with gpu.selected():
        probe, arrays = cupy.RawKernel(SOURCE, name), [gpu.empty(size, np.uint32) for _ in range(2)]
        with timed:
            for _ in range(job.steps):
                probe((size // 256 + 1,), (256,), (*arrays, np.int32(size)))
            gpu.synchronize()
