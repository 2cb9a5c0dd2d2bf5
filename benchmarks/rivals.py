"""The rows that are not backends: the textbook baseline and the two C yardsticks."""

from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.yardsticks import SIZE_MULTIPLE, Program, find_compiler
from bml._util.checks import Size
from bml.backend.contract import BackendError
from bml.backend.numpy_backend import NumpyBatch
from bml.backend.process import BackendInfo
from bml.bench.checking import digest, require_equal
from bml.bench.prepared import TimedBackend
from bml.bench.results import Plan, TimedRun
from bml.bench.session import Implementation
from bml.bench.workloads import WORKLOADS, Effort

YARDSTICKS = {"yardstick": "dense", "wave": "wave"}
"""The C program of each row."""

_LARGEST_SIZE = 4096


def rivals() -> list[Implementation]:
    return [
        _Textbook("textbook", "benchmarks.textbook:TextbookBackend"),
        *map(Yardstick, YARDSTICKS),
    ]


class _Textbook(TimedBackend):
    def prepare(
        self, workload: str, size: Size, threads: int, effort: Effort, timeout: float
    ) -> Plan | None:
        return (
            super().prepare(workload, size, threads, effort, timeout)
            if workload == "bare"
            else None
        )


class Yardstick:
    """A C program on the bare workload. It times itself, and always uses one core."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._program: Program | None = None

    @staticmethod
    def can_do(workload: str, size: Size) -> bool:
        return workload == "bare" and size in range(0, _LARGEST_SIZE + 1, SIZE_MULTIPLE)

    def start(self, threads: int, timeout: float) -> BackendInfo:
        try:
            return BackendInfo(
                self.name, f"one CPU core, built by {Path(find_compiler()).name}", is_backend=False
            )
        except BackendError as error:
            return BackendInfo(self.name, problem=str(error), is_backend=False)

    def prepare(
        self, workload: str, size: Size, threads: int, effort: Effort, timeout: float
    ) -> Plan | None:
        if isinstance(size, tuple) or not self.can_do(workload, size):
            return None
        self.close()
        began = perf_counter()
        self._program = Program(YARDSTICKS[self.name], size)
        compile_seconds = perf_counter() - began

        job = WORKLOADS[workload].job(size, threads=1)
        start = job.start().lattices()
        spec = NumpyBatch(start, 0)
        spec.advance(16)
        opening = self._program.advance(start[0], 16)[0][np.newaxis]
        require_equal("the lattice at t = 16 differs from the spec", opening, spec.lattices())
        self._start, self._steps = start[0], job.steps
        self._end = self._program.advance(self._start, job.steps)[0]
        return Plan(
            1, job.steps, job.steps * job.model.cells, True, compile_seconds, digest(self._end)
        )

    def time(self, timeout: float) -> TimedRun:
        assert self._program is not None
        end, rate = self._program.advance(self._start, self._steps)
        require_equal("two runs ended in different lattices", end, self._end)
        return TimedRun(self._steps * end.size / rate, transfer_seconds=0, peak_bytes=None)

    def close(self) -> None:
        if self._program is not None:
            self._program.close()
            self._program = None
