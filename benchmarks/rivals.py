"""The two rows that are not backends: the textbook baseline and the C yardstick."""

from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.dense import SIZE_MULTIPLE, Dense, find_compiler
from bml.backend.contract import BackendError
from bml.backend.numpy_backend import NumpyBatch
from bml.backend.process import BackendInfo
from bml.bench.prepared import TimedBackend
from bml.bench.results import Plan, TimedRun
from bml.bench.session import Implementation
from bml.bench.verify import digest, require_equal
from bml.bench.workloads import WORKLOADS, Effort

_LARGEST_SIZE = 4096


def rivals() -> list[Implementation]:
    return [TimedBackend("textbook", "benchmarks.textbook:TextbookBackend"), Yardstick()]


class Yardstick:
    """dense.c on the bare workload. It times itself, and always uses one core."""

    name = "yardstick"

    def __init__(self) -> None:
        self._dense: Dense | None = None

    @staticmethod
    def can_do(workload: str, size: int) -> bool:
        return workload == "bare" and size % SIZE_MULTIPLE == 0 and size <= _LARGEST_SIZE

    def start(self, timeout: float) -> BackendInfo:
        try:
            return BackendInfo(
                self.name, f"one CPU core, built by {Path(find_compiler()).name}", is_backend=False
            )
        except BackendError as error:
            return BackendInfo(self.name, problem=str(error), is_backend=False)

    def prepare(
        self, workload: str, size: int, threads: int, effort: Effort, timeout: float
    ) -> Plan | None:
        if not self.can_do(workload, size):
            return None
        self.close()
        began = perf_counter()
        self._dense = Dense(size)
        compile_seconds = perf_counter() - began

        job = WORKLOADS[workload].job(size, threads=1)
        start = job.start().lattices()
        spec = NumpyBatch(start, 0)
        spec.advance(4)
        opening = self._dense.advance(start[0], 4)[0][np.newaxis]
        require_equal("the lattice at t = 4 differs from the spec", opening, spec.lattices())
        self._start, self._steps = start[0], job.steps
        self._end = self._dense.advance(self._start, job.steps)[0]
        return Plan(
            1, job.steps, job.steps * job.model.cells, True, compile_seconds, digest(self._end)
        )

    def time(self, timeout: float) -> TimedRun:
        assert self._dense is not None
        end, rate = self._dense.advance(self._start, self._steps)
        require_equal("two runs ended in different lattices", end, self._end)
        return TimedRun(self._steps * end.size / rate, transfer_seconds=0, peak_bytes=None)

    def close(self) -> None:
        if self._dense is not None:
            self._dense.close()
            self._dense = None
