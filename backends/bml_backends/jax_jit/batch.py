"""A batch held on a JAX device."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import BackendError, Batch, Counts
from bml_backends.jax_jit import kernel, packing


class JaxBatch(Batch):
    _planes: kernel.Planes
    _slots: Ints
    """Where in the planes each lattice is."""

    def __init__(self, lattices: Cells, time: int, device: jax.Device) -> None:
        self._device = device
        self._size = lattices.shape[-1]
        self._parity = time % 2
        self._upload(packing.pack(lattices), len(lattices))

    def record(self, every: int, samples: int) -> Counts:
        most = kernel.samples_per_call(len(self._planes.h))
        parts = [self._call(every, min(most, samples - done)) for done in range(0, samples, most)]
        d_parallel, d_perp, low, high = np.concatenate(parts).transpose(1, 2, 0).astype(np.int64)
        return Counts(d_parallel, d_perp, high << 32 | low)

    def keep(self, indices: Ints) -> None:
        # Each shape is compiled anew, so dropped lattices ride along until the batch can halve.
        self._slots = self._slots[indices]
        count = len(self._slots)
        if packing.padded_count(count, self._size) < len(self._planes.h):
            planes = packing.empty_planes(count, self._size)
            planes[:, :count] = self._download()
            self._upload(planes, count)

    def lattices(self) -> Cells:
        return packing.unpack(self._download(), self._size)

    def _call(self, every: int, samples: int) -> packing.Words:
        scalars = map(np.uint32, (self._size, self._parity, every, samples))
        with self._explained_errors():
            self._planes, table = kernel.record(self._planes, *scalars)
            self._parity = (self._parity + every * samples) % 2
            return np.asarray(table)[:samples, :, self._slots]

    def _upload(self, planes: packing.Words, count: int) -> None:
        with self._explained_errors():
            on_device = jax.device_put(kernel.Planes(*planes), self._device)
            self._planes = jax.block_until_ready(on_device)  # type: ignore[no-untyped-call]
        self._slots = np.arange(count)

    def _download(self) -> packing.Words:
        with self._explained_errors():
            return np.array([np.asarray(plane)[self._slots] for plane in self._planes])

    @contextmanager
    def _explained_errors(self) -> Iterator[None]:
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise BackendError(f"JAX failed on {self._device}: {error}") from error
            raise BackendError(
                f"{self._device} ran out of memory at L = {self._size}. Fix: close other programs "
                "that use it, choose a smaller size, or use the backend numba-cpu"
            ) from error
