"""A batch held on a JAX device."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise

import jax
import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import BackendError, Start
from bml.backend.counts import AnyCounts, as_counts, is_summed
from bml.model.model import describe_model
from bml_backends.jax_jit import kernel, packing
from bml_backends.jax_jit.rows import load_rows
from bml_backends.jax_jit.squares import Squares
from bml_backends.jax_jit.starts import planes_of
from bml_backends.row_words import needs_rows, unpack_rows
from bml_backends.slotted import SlottedBatch

LOOP = 32
"""The double steps in a call to a GPU. Those left over are taken one by one."""
_ROWS_IN_FLIGHT = 2**18
"""Double steps times lattices, whose counts wait on the device until the host fetches them."""


class JaxBatch(SlottedBatch):
    def __init__(self, start: Start, device: jax.Device, on_gpu: bool) -> None:
        self._device, self._on_gpu = device, on_gpu
        self._model, self._time = start.model, start.time
        self._slots = np.arange(len(start.instances))
        """Where in the planes each lattice is."""
        with self._explained_errors():
            self._rule: kernel.Rule
            if needs_rows(start.model):
                padded = packing.padded_count(len(self._slots), start.model)
                self._planes, self._rule = load_rows(start, padded, device)
            else:
                self._planes = planes_of(start, device, draw_there=on_gpu)
                self._rule = Squares(jax.device_put(np.uint32(start.model.size), device))
            self.cars = np.asarray(kernel.count_cars(self._planes), np.int64)[:, self._slots]

    def record_at(self, steps: Ints) -> AnyCounts:
        stops = self._time + steps
        starts = np.concatenate([[self._time], stops[:-1]])
        # Even an empty interval takes a double step, of which neither half moves.
        ends = np.cumsum(np.maximum(1, (stops + 1) // 2 - starts // 2))
        summed = is_summed(self._model)
        counts = np.zeros((len(steps), len(summed), len(self._slots)), np.int64)
        states = np.count_nonzero(~summed)
        at_once = self._rows_at_once
        for first in range(0, ends[-1], at_once):
            number = np.arange(first, min(first + at_once, ends[-1]))
            sample = np.searchsorted(ends, number, side="right")
            start, stop, left = starts[sample], stops[sample], ends[sample] - number - 1
            time = 2 * ((stop - 1) // 2 - left)
            h_moves, v_moves = ((start <= t) & (t < stop) for t in (time, time + 1))
            high, low = np.array(np.divmod(time, 2**32)).astype(np.uint32)
            taken = kernel.DoubleStep(h_moves, v_moves, stop % 2 == 1, left == 0, low, high)
            with self._explained_errors():
                run = self._run_on_gpu if self._on_gpu else self._run_on_cpu
                table = run(taken)[..., self._slots]
            counts[sample[left == 0], :states] = table[left == 0, :states]
            reached, firsts = np.unique(sample, return_index=True)
            counts[reached, states:] += np.add.reduceat(table[:, states:], firsts, dtype=np.int64)
        self._time = int(stops[-1])
        places = np.argsort(np.argsort(summed, kind="stable"))
        return as_counts(counts.transpose(1, 2, 0)[places])

    def keep(self, indices: Ints) -> None:
        # Each shape is compiled anew, so dropped lattices stay until the batch can halve.
        self._slots = self._slots[indices]
        padded = packing.padded_count(len(indices), self._model)
        if padded < len(self._planes.h):
            kept = np.resize(self._slots, padded).astype(np.int32)
            with self._explained_errors():
                self._planes = kernel.Planes(*(plane.take(kept, axis=0) for plane in self._planes))
                self._rule = self._rule.keeping(kept)
            self._slots = np.arange(len(indices))

    def some_lattices(self, indices: Ints) -> Cells:
        slots = self._slots[indices]
        with self._explained_errors():
            planes = np.array([np.asarray(plane)[slots] for plane in self._planes])
        if needs_rows(self._model):
            return unpack_rows(np.moveaxis(planes, 0, -1), self._model.shape[1])
        return packing.unpack(planes, self._model.size)

    @property
    def _rows_at_once(self) -> int:
        return LOOP * max(1, min(32, _ROWS_IN_FLIGHT // LOOP // len(self._planes.h)))

    def _run_on_gpu(self, steps: kernel.DoubleStep) -> packing.Words:
        """Queue all the calls, and only then wait for their tables."""
        count = len(steps.h_moves)
        looped = count // LOOP * LOOP
        edges, tables = [*range(0, looped, LOOP), *range(looped, count + 1)], []
        for first, last in pairwise(edges):
            part = kernel.DoubleStep(*(each[first:last] for each in steps))
            measure_all = bool(part.is_measured[:-1].any())
            self._planes, table = kernel.run(self._planes, self._rule, part, measure_all)
            tables.append(table)
        return np.concatenate(jax.device_get(tables))

    def _run_on_cpu(self, steps: kernel.DoubleStep) -> packing.Words:
        """A CPU reads a condition for nothing, and compiling is slow, so one program serves."""
        padded = kernel.DoubleStep(*(np.resize(each, self._rows_at_once) for each in steps))
        count = np.int32(len(steps.h_moves))
        self._planes, table = kernel.run(self._planes, self._rule, padded, True, count)
        return np.asarray(table)[:count]

    @contextmanager
    def _explained_errors(self) -> Iterator[None]:
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise BackendError(f"JAX failed on {self._device}: {error}") from error
            raise BackendError(
                f"{self._device} ran out of memory at {describe_model(self._model)}. Fix: close "
                "other programs that use it, choose a smaller size, or use the backend numba-cpu"
            ) from error
