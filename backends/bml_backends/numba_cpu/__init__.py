"""`numba-cpu`: bit-packed, vectorised and threaded; docs/cpu-kernel.md explains how it works."""

import math

from bml.backend.contract import BackendUnavailableError, Start
from bml.model import Model
from bml_backends.built_in import BuiltInBackend
from bml_backends.numba_cpu.batch import CpuBatch, Tuning
from bml_backends.numba_cpu.rows.batch import CpuRowBatch
from bml_backends.numba_cpu.simd import LANES
from bml_backends.row_words import needs_rows

_CELLS_PER_BATCH = 2**21
_LATTICES_PER_BATCH = 2048


class NumbaCpuBackend(BuiltInBackend):
    """`numba-cpu:dense` never skips work, which makes it a check on the shortcuts."""

    needs_self_test = False

    def __init__(self, device: str | None = None) -> None:
        if device not in (None, "dense"):
            raise BackendUnavailableError(
                f"it has no device '{device}'", "use numba-cpu or numba-cpu:dense"
            )
        self.tuning = Tuning(cells_per_event=math.inf) if device else Tuning()
        self.device = f"CPU, {64 * LANES}-bit vectors"

    def new_batch(self, start: Start, threads: int) -> CpuBatch | CpuRowBatch:
        if needs_rows(start.model):
            return CpuRowBatch(start, self.tuning.cache_bytes)
        return CpuBatch(start.lattices(), start.time, threads, self.tuning)

    def batch_size(self, size: int) -> int:
        return max(1, min(_LATTICES_PER_BATCH, _CELLS_PER_BATCH // Model.square(size).cells))
