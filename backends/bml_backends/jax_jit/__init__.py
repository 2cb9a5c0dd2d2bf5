"""The `jax` backend: on a GPU where JAX sees one, and otherwise on the CPU."""

from collections.abc import Hashable
from functools import cached_property

from bml._util.arrays import Ints
from bml.backend.contract import Backend, BackendUnavailableError, Batch, Start
from bml.model import Model
from bml.model.packing import words_in
from bml_backends.ordinary import modules_for

_CPU_BATCH_CELLS = 2**19
_GPU_BATCH_CELLS = 2**28
_MOST_LATTICES = 2**14
_DEVICE_BYTES_PER_CELL = 4
"""The device memory to allow per cell. Most of it is for generating the random start."""


class JaxBackend(Backend):
    """The backend `jax`. It imports JAX only in its methods, so it can report JAX as missing."""

    framework = "JAX"
    ordinary_code = modules_for("jax", "plain")
    compiles_for_each_shape = True

    def __init__(self, device: str | None = None) -> None:
        try:
            from bml_backends.jax_jit import devices
        except (ImportError, RuntimeError) as error:  # The latter: jaxlib does not match JAX.
            missing = isinstance(error, ModuleNotFoundError) and error.name == "jax"
            raise BackendUnavailableError(
                "JAX is not installed" if missing else f"JAX cannot be imported ({error})",
                'in the checkout, run pip install ".[jax]", or ".[cuda12]" for an NVIDIA card',
            ) from error
        self.jax_device = devices.find_device(device)
        devices.keep_programs_on_disk()
        self.device = devices.describe(self.jax_device)
        self.on_gpu = self.jax_device.platform != "cpu"

    @cached_property
    def as_arrays(self) -> Backend:
        """The benchmark's level "packed": a mere `ArrayBackend` on the same device."""
        from bml_backends.ordinary.packed_jax import JaxArrays

        return JaxArrays(self.jax_device)

    def supports_model(self, model: Model) -> bool:
        return True

    def start_batch(self, start: Start, threads: int) -> tuple[Batch, Ints]:
        """Start a batch. `threads` has no effect, as XLA has one pool for the whole process."""
        from bml_backends.jax_jit.batch import JaxBatch

        batch = JaxBatch(start, self.jax_device, self.on_gpu)
        return batch, batch.cars

    def kernel_variant(self, model: Model, lattices: int) -> Hashable:
        """Return the lattice shape and padded batch size, since XLA compiles anew for each."""
        from bml_backends.jax_jit.blocks import padded_count

        return model.shape, padded_count(lattices, model)

    def sweep_devices(self) -> list[str]:
        from bml_backends.jax_jit.devices import gpu_numbers

        return gpu_numbers()

    def most_processes(self) -> int:
        from bml_backends.jax_jit.devices import processes_on_a_gpu

        return processes_on_a_gpu() if self.on_gpu else super().most_processes()

    def batch_size(self, size: int) -> int:
        from bml_backends.jax_jit.devices import free_memory

        cells = _GPU_BATCH_CELLS if self.on_gpu else _CPU_BATCH_CELLS
        if (free := free_memory(self.jax_device)) is not None:
            cells = min(cells, free // _DEVICE_BYTES_PER_CELL)
        fitting = max(1, min(_MOST_LATTICES, cells // (size * 32 * words_in(size))))
        return 1 << (fitting.bit_length() - 1)  # Batches are padded to a power of two.
