"""`numba-cpu`: bit-packed, vectorised and threaded; docs/cpu-kernel.md explains how it works."""

import math

from bml._util.arrays import Cells, Ints
from bml.backend.contract import Backend, BackendUnavailableError, Batch, Start, start_from
from bml.model import Model
from bml_backends.numba_cpu.batch import CpuBatch, Tuning
from bml_backends.numba_cpu.rows.batch import CpuRowBatch
from bml_backends.numba_cpu.simd import LANES
from bml_backends.row_words import needs_rows

_CELLS_PER_BATCH = 2**21
_LATTICES_PER_BATCH = 2048


class NumbaCpuBackend(Backend):
    """`numba-cpu:dense` never skips work, which makes it a check on the shortcuts."""

    needs_self_test = False

    def __init__(self, device: str | None = None) -> None:
        if device not in (None, "dense"):
            raise BackendUnavailableError(
                f"it has no device '{device}'", "use numba-cpu or numba-cpu:dense"
            )
        self.tuning = Tuning(cells_per_event=math.inf) if device else Tuning()
        self.device = f"CPU, {64 * LANES}-bit vectors"

    def supports_model(self, model: Model) -> bool:
        return True

    def load(self, lattices: Cells, time: int, threads: int) -> Batch:
        return self.start_batch(start_from(lattices, time), threads)[0]

    def start_batch(self, start: Start, threads: int) -> tuple[Batch, Ints]:
        batch = (
            CpuRowBatch(start, self.tuning.cache_bytes)
            if needs_rows(start.model)
            else CpuBatch(start.lattices(), start.time, threads, self.tuning)
        )
        return batch, batch.cars

    def batch_size(self, size: int) -> int:
        return max(1, min(_LATTICES_PER_BATCH, _CELLS_PER_BATCH // Model.square(size).cells))
