"""The batch of the `jax` backend, which keeps its lattices on the device."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import BackendError, Start
from bml.backend.counts import AnyCounts, as_counts
from bml.model.model import describe_model
from bml.model.noise import noise_keys
from bml_backends.jax_jit.blocks import frame_of, padded_count, repertoire_of
from bml_backends.jax_jit.events import Draws
from bml_backends.jax_jit.run import run
from bml_backends.jax_jit.starts import planes_of
from bml_backends.programs.kernel_code import chance_tables, kernel_code_of
from bml_backends.programs.paper import program_of
from bml_backends.row_words import unpack_rows
from bml_backends.slotted import SlottedBatch

_XLA_STATUS = re.compile(r"[A-Z_]{6,}: ")
_MOST_SAMPLES, _MOST_SAMPLED_LATTICES = 256, 2**18
"""The most samples, and samples times lattices, that the device collects for one download."""


class JaxBatch(SlottedBatch):
    def __init__(self, start: Start, device: jax.Device, on_gpu: bool) -> None:
        self._device, self._on_gpu = device, on_gpu
        self._model, self._time = (model := start.model), start.time
        self._frame = frame_of(model)
        self._slots = np.arange(len(start.instances))
        """The index of each remaining lattice along the first axis of the device arrays."""
        count = padded_count(len(self._slots), model)
        keys = np.resize(noise_keys(start.seed, start.instances), (count, 2))
        tables = chance_tables(program_of(model), kernel_code_of(model))
        with self._on_device():
            self._draws = Draws(*jax.device_put((keys, tables.slots, tables.survival), device))
            self._planes, cars = planes_of(start, count, self._frame, device, draw_there=on_gpu)
        self.cars = cars[:, self._slots]

    def record_at(self, steps: Ints) -> AnyCounts:
        stops, most = self._time + steps, self._most_samples
        with self._on_device():
            parts = [stops[first : first + most] for first in range(0, len(stops), most)]
            tables = [np.asarray(self._run(x, is_sampled=True))[: len(x)] for x in parts]
        return as_counts(np.concatenate(tables)[..., self._slots].transpose(1, 2, 0))

    def advance(self, steps: int) -> None:
        with self._on_device():
            self._run(np.array([self._time + steps]), is_sampled=False).block_until_ready()

    def keep(self, indices: Ints) -> None:
        # Each shape is compiled anew, so dropped lattices stay until the batch can halve.
        self._slots = self._slots[indices]
        if (count := padded_count(len(indices), self._model)) < self._count:
            kept, self._slots = np.resize(self._slots, count), np.arange(len(indices))
            with self._on_device():
                # The host picks them, since the device would need one more program.
                arrays = [np.asarray(x)[kept] for x in (self._draws.keys, *self._planes)]
                keys, *planes = jax.device_put(arrays, self._device)
            self._draws, self._planes = self._draws._replace(keys=keys), tuple(planes)

    def some_lattices(self, indices: Ints) -> Cells:
        with self._on_device():
            planes = [
                self._frame.to_rows(np.asarray(x)[self._slots[indices]]) for x in self._planes
            ]
        return unpack_rows(np.moveaxis(np.array(planes), 0, -1), self._model.shape[1])

    @property
    def _count(self) -> int:
        """The number of lattices on the device, which includes dropped ones and padding."""
        return len(self._planes[0])

    @property
    def _most_samples(self) -> int:
        return max(1, min(_MOST_SAMPLES, _MOST_SAMPLED_LATTICES // self._count))

    def _run(self, stops: Ints, is_sampled: bool) -> jax.Array:
        """Queue the steps to each time in `stops`, and return the table of their samples."""
        times = np.full(self._most_samples + 1, self._time)
        times[1 : len(stops) + 1] = stops
        repertoire = repertoire_of(self._model, self._count, self._on_gpu)
        table: jax.Array
        self._planes, table = run(
            repertoire, self._planes, self._draws, times, len(stops), is_sampled
        )
        self._time = int(stops[-1])
        return table

    @contextmanager
    def _on_device(self) -> Iterator[None]:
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
