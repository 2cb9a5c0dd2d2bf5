"""A batch held on a JAX device."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

import jax
import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import BackendError, Counts, Start
from bml_backends.any_times import AnyTimesBatch
from bml_backends.jax_jit import kernel, packing
from bml_backends.jax_jit.starts import planes_of

LOOP = 32
"""The double steps in a call to a GPU. Those left over are taken one by one."""
_ROWS_IN_FLIGHT = 2**18
"""Double steps times lattices, whose counts wait on the device until the host fetches them."""


class JaxBatch(AnyTimesBatch):
    def __init__(self, start: Start, device: jax.Device, on_gpu: bool) -> None:
        self._device, self._on_gpu = device, on_gpu
        self._size = start.model.size
        self._parity = start.time % 2
        self._slots = np.arange(len(start.instances))
        """Where in the planes each lattice is."""
        with self._explained_errors():
            self._planes = planes_of(start, device, draw_there=on_gpu)
            self.cars = np.asarray(kernel.count_cars(self._planes), np.int64)[:, self._slots]

    def record_at(self, steps: Ints) -> Counts:
        stops = self._parity + steps
        starts = np.concatenate([[self._parity], stops[:-1]])
        # Even an empty interval takes a double step, of which neither half moves.
        ends = np.cumsum(np.maximum(1, (stops + 1) // 2 - starts // 2))
        counts = np.zeros((len(steps), 3, len(self._slots)), np.int64)
        at_once = self._rows_at_once
        for first in range(0, ends[-1], at_once):
            number = np.arange(first, min(first + at_once, ends[-1]))
            sample = np.searchsorted(ends, number, side="right")
            start, stop, left = starts[sample], stops[sample], ends[sample] - number - 1
            time = 2 * ((stop - 1) // 2 - left)
            halves = [(start <= t) & (t < stop) for t in (time, time + 1)]
            moving = np.column_stack([*halves, stop % 2 == 1])
            with self._explained_errors():
                run = self._run_on_gpu if self._on_gpu else self._run_on_cpu
                table = run(moving, left == 0)[..., self._slots]
            counts[sample[left == 0], :2] = table[left == 0, :2]
            reached, firsts = np.unique(sample, return_index=True)
            counts[reached, 2] += np.add.reduceat(table[:, 2], firsts, dtype=np.int64)
        self._parity = int(stops[-1]) % 2
        return Counts(*counts.transpose(1, 2, 0))

    def keep(self, indices: Ints) -> None:
        # Each shape is compiled anew, so dropped lattices ride along until the batch can halve.
        self._slots = self._slots[indices]
        padded = packing.padded_count(len(indices), self._size)
        if padded < len(self._planes.h):
            kept = np.resize(self._slots, padded).astype(np.int32)
            with self._explained_errors():
                self._planes = kernel.Planes(*(plane.take(kept, axis=0) for plane in self._planes))
            self._slots = np.arange(len(indices))

    def lattices(self) -> Cells:
        with self._explained_errors():
            planes = np.array([np.asarray(plane)[self._slots] for plane in self._planes])
        return packing.unpack(planes, self._size)

    @property
    def _rows_at_once(self) -> int:
        return LOOP * max(1, min(32, _ROWS_IN_FLIGHT // LOOP // len(self._planes.h)))

    def _run_on_gpu(self, moving: np.ndarray, measured: np.ndarray) -> packing.Words:
        """Queue all the calls, and only then wait for their tables."""
        looped = len(moving) // LOOP * LOOP
        edges, tables = [*range(0, looped, LOOP), *range(looped, len(moving) + 1)], []
        for first, last in pairwise(edges):
            arguments = np.uint32(self._size), moving[first:last]
            measure_all = bool(measured[first : last - 1].any())
            self._planes, table = kernel.run(self._planes, *arguments, measure_all)
            tables.append(table)
        return np.concatenate(jax.device_get(tables))

    def _run_on_cpu(self, moving: np.ndarray, _measured: np.ndarray) -> packing.Words:
        """A CPU reads a condition for nothing, and compiling is slow, so one program serves."""
        padded, rows = np.resize(moving, (self._rows_at_once, 3)), np.int32(len(moving))
        self._planes, table = kernel.run(self._planes, np.uint32(self._size), padded, True, rows)
        return np.asarray(table)[:rows]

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
