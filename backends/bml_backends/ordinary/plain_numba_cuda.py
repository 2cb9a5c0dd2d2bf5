"""A byte for each cell, in Numba CUDA."""

from typing import Any

from numba import cuda

from bml._util.arrays import Cells
from bml.backend.auto.job import Job


@cuda.jit
def step(old: Any, new: Any, car: int) -> None:
    i, (rows, columns) = cuda.blockIdx.x, old.shape
    for j in range(cuda.threadIdx.x, columns, cuda.blockDim.x):
        if car == 1:
            behind, ahead = old[i, j - 1], old[i, j + 1 if j + 1 < columns else 0]
        else:
            behind, ahead = old[i - 1, j], old[i + 1 if i + 1 < rows else 0, j]
        here = old[i, j]
        changes = (here == 0 and behind == car) or (here == car and ahead == 0)
        new[i, j] = here ^ car if changes else here


def evolve(backend: Any, start: Cells, job: Job, timed: Any) -> Cells:
    with backend.gpu.selected():
        cells, half, launch = cuda.to_device(start), cuda.to_device(start), step[len(start), 256]
        with timed:
            for _ in range(job.steps // 2):
                launch(cells, half, 1)
                launch(half, cells, 2)
            cuda.synchronize()
        return cells.copy_to_host()
