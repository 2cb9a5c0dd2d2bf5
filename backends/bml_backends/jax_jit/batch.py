"""The batch of the `jax` backend, which keeps its lattices on the device."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from bml._util.arrays import Ints
from bml.backend.arrays.packed_batch import PackedBatch
from bml.backend.contract import BackendError, Start, recipe_for_a_device
from bml.backend.counts import AnyCounts, as_counts
from bml.model.model import describe_model
from bml_backends.jax_jit.blocks import padded_count, repertoire_of
from bml_backends.jax_jit.events import Draws
from bml_backends.jax_jit.library import library_on
from bml_backends.jax_jit.run import run
from bml_backends.jax_jit.starts import drawn_planes
from bml_backends.programs.kernel_code import chance_tables, kernel_code_of

_XLA_STATUS = re.compile(r"[A-Z_]{6,}: ")
_MOST_SAMPLES, _MOST_SAMPLED_LATTICES = 256, 2**18
"""The most samples, and samples times lattices, that the device collects for one download."""


class JaxBatch(PackedBatch):
    def __init__(self, start: Start, device: jax.Device, on_gpu: bool) -> None:
        self._device, self._on_gpu = device, on_gpu
        super().__init__(library_on(device), start)
        tables = chance_tables(start.model.program, kernel_code_of(start.model))
        with self._working():
            self._tables = jax.device_put((tables.slots, tables.survival), device)

    def record_at(self, steps: Ints) -> AnyCounts:
        stops, most = self._time + steps, self._most_samples
        with self._working():
            parts = [stops[first : first + most] for first in range(0, len(stops), most)]
            tables = [np.asarray(self._run(x, is_sampled=True))[: len(x)] for x in parts]
        return as_counts(np.concatenate(tables)[..., self._slots].transpose(1, 2, 0))

    def advance(self, steps: int) -> None:
        with self._working():
            self._run(np.array([self._time + steps]), is_sampled=False).block_until_ready()

    def _padded_length(self, lattices: int) -> int:
        return padded_count(lattices, self._model)

    def _first_planes(self, start: Start, length: int) -> tuple[tuple[jax.Array, ...], Ints]:
        if self._on_gpu and (recipe := recipe_for_a_device(start)):
            return drawn_planes(start, recipe, length, self._device)
        return super()._first_planes(start, length)

    @property
    def _most_samples(self) -> int:
        return max(1, min(_MOST_SAMPLES, _MOST_SAMPLED_LATTICES // self._length))

    def _run(self, stops: Ints, is_sampled: bool) -> jax.Array:
        """Queue the steps to each time in `stops`, and return the table of their samples."""
        times = np.full(self._most_samples + 1, self._time)
        times[1 : len(stops) + 1] = stops
        repertoire = repertoire_of(self._model, self._length, self._on_gpu)
        table: jax.Array
        self._planes, table = run(
            repertoire,
            self._planes,
            Draws(self._keys, *self._tables),
            times,
            len(stops),
            is_sampled,
        )
        self._time = int(stops[-1])
        return table

    @contextmanager
    def _working(self) -> Iterator[None]:
        try:
            with jax.enable_x64(True):  # For this block of this thread only.
                yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # A call that has run before takes JAX's fast path, which raises a plain ValueError.
            if isinstance(error, ValueError) and not _XLA_STATUS.match(str(error)):
                raise
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise BackendError(f"JAX failed on {self._device}: {error}") from error
            raise BackendError(
                f"{self._device} ran out of memory at {describe_model(self._model)}. Fix: close "
                "other programs that use it, choose a smaller size, or use the backend numba-cpu"
            ) from error
