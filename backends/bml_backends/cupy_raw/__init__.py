"""The `cupy` backend: CUDA C++ that keeps the lattice in registers."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Hashable
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

from bml.backend.contract import Start
from bml.model import Model
from bml_backends.cuda_common.availability import import_library
from bml_backends.cuda_common.backend import CudaBackend
from bml_backends.cuda_common.batch import CudaBatch
from bml_backends.cuda_common.driver import Card, Driver
from bml_backends.cuda_common.gpu import Gpu
from bml_backends.cuda_common.row_batch import RowBatch
from bml_backends.cuda_common.tiling import best_tiling
from bml_backends.cupy_raw.pipeline_batch import PipelineBatch, TimedWarps
from bml_backends.cupy_raw.pipeline_plan import SIZES, likely_best_warps, strips_for
from bml_backends.cupy_raw.summary import SummarisingBatch
from bml_backends.ordinary import modules_for
from bml_backends.row_kernels import needs_rows


class _SummarisingRowBatch(RowBatch, SummarisingBatch):
    pass


class CupyBackend(CudaBackend):
    framework = "CuPy kernels"
    ordinary_code = modules_for("cupy", "plain", "packed", "peaks")

    def open(self, driver: Driver, card: Card) -> Gpu:
        import_library("CuPy", _load_cupy, driver, card)
        from bml_backends.cupy_raw.gpu import CupyGpu

        return CupyGpu(card)

    def new_batch(self, start: Start) -> CudaBatch:
        if _takes_the_pipeline(start.model):
            return PipelineBatch(self.gpu, start, self._timed_warps)
        return _SummarisingRowBatch(self.gpu, start)

    def kernel_variant(self, model: Model, lattices: int) -> Hashable:
        if not _takes_the_pipeline(model):
            return best_tiling(model)
        size, multiprocessors = model.size, self.gpu.multiprocessors
        warps = likely_best_warps(size, lattices, multiprocessors)
        return size, warps, strips_for(size, lattices, warps, multiprocessors) > 1

    @cached_property
    def _timed_warps(self) -> TimedWarps:
        return {}


def _takes_the_pipeline(model: Model) -> bool:
    return model.size in SIZES and not needs_rows(model)


def _ensure_kernel_cache() -> None:
    """Make sure that CuPy has a writable cache folder, without which it cannot be imported."""
    if "CUPY_CACHE_DIR" in os.environ:
        return
    usual = Path("~/.cupy/kernel_cache")
    try:
        usual.expanduser().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=usual.expanduser()).close()
    except (OSError, RuntimeError):
        os.environ["CUPY_CACHE_DIR"] = spare = tempfile.mkdtemp(prefix="bml-cupy-")
        atexit.register(shutil.rmtree, spare, ignore_errors=True)


def _load_cupy() -> int:
    if find_spec("cupy"):
        _ensure_kernel_cache()
    from cupy.cuda import driver

    return int(driver.get_build_version()) // 1000
