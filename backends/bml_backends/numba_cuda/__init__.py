"""The `numba-cuda` backend: the reference kernel, in Python, which steps every model."""

import os
from collections.abc import Hashable
from importlib import import_module

from bml.backend.contract import BackendUnavailableError, Start
from bml.model import Model
from bml_backends.cuda_common.availability import import_library
from bml_backends.cuda_common.backend import CudaBackend
from bml_backends.cuda_common.driver import Card, Driver
from bml_backends.cuda_common.gpu import Gpu
from bml_backends.cuda_common.row_batch import RowBatch
from bml_backends.cuda_common.tiling import best_tiling
from bml_backends.ordinary import modules_for


class NumbaCudaBackend(CudaBackend):
    framework = "Numba CUDA"
    ordinary_code = modules_for("numba_cuda", "plain", "packed")

    def __init__(self, device: str | None = None) -> None:
        if os.environ.get("NUMBA_ENABLE_CUDASIM", "0") not in ("", "0"):
            raise _simulator_is_on()
        super().__init__(device)

    def open(self, driver: Driver, card: Card) -> Gpu:
        import_library("numba-cuda", _load_numba_cuda, driver, card)
        if import_module("numba.cuda").config.ENABLE_CUDASIM:  # A file can turn it on, too.
            raise _simulator_is_on()
        from bml_backends.numba_cuda.gpu import NumbaGpu

        return NumbaGpu(card)

    def new_batch(self, start: Start) -> RowBatch:
        return RowBatch(self.gpu, start)

    def kernel_variant(self, model: Model, lattices: int) -> Hashable:
        return best_tiling(model)


def _load_numba_cuda() -> int:
    import_module("numba_cuda")  # Without it, `numba.cuda` is Numba's own, outdated target.
    import_module("numba.cuda")
    return int(import_module("cuda.bindings").__version__.partition(".")[0])


def _simulator_is_on() -> BackendUnavailableError:
    return BackendUnavailableError(
        "Numba's simulator is on, and it does not compute as a card does",
        "unset NUMBA_ENABLE_CUDASIM, in the environment and in .numba_config.yaml",
    )
