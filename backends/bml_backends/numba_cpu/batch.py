"""The batch for standard BML on squares, which moves lattices between dense and sparse engines."""

from functools import cached_property, partial

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import Batch, Start
from bml.backend.counts import Counts
from bml.model.lattice import free_moves
from bml.model.noise import Words
from bml_backends.numba_cpu import conversion, progress, simd
from bml_backends.numba_cpu.dense import layout as dense_layout
from bml_backends.numba_cpu.dense import waves
from bml_backends.numba_cpu.dense.layout import Geometry
from bml_backends.numba_cpu.progress import CLOCK, EPOCH, IS_SPARSE, MUST_SWITCH, V_SHIFT, Recording
from bml_backends.numba_cpu.sparse import epochs
from bml_backends.numba_cpu.sparse import layout as sparse_layout
from bml_backends.numba_cpu.sparse.layout import SparsePlanes
from bml_backends.numba_cpu.threads import Threads
from bml_backends.numba_cpu.tracing import BITS, LANES
from bml_backends.numba_cpu.tuning import Tuning

# Python sees Ctrl-C only between kernel calls, so this bounds the length of one.
_UPDATES_PER_CALL = 2**35

_SPARE_EVENTS = 100  # Short lists fluctuate the most.
_NEVER = np.array([np.iinfo(np.int64).max])


class CpuBatch(Batch):
    """A batch of square lattices, each stepped by the dense or the sparse engine as is faster."""

    cars: Ints

    def __init__(self, start: Start, threads: int, tuning: Tuning) -> None:
        self._model, self._tuning, lattices = start.model, tuning, start.lattices()
        self._threads = Threads(threads)
        size, cells = self._model.size, self._model.cells
        room = min(cells // tuning.cells_per_segment, size // tuning.columns_per_segment)
        room *= size > BITS * LANES  # A segment's columns take all the lanes.
        self._segments = max(1, min(threads // len(lattices), room))
        has_sparse_engine = size >= sparse_layout.SMALLEST_SIZE
        self._break_even = cells / tuning.cells_per_event * has_sparse_engine
        # Counted from the even time at which column 0 of both species was diagonal 0.
        self._time = start.time % 2
        self._pack(lattices)

    def record_at(self, steps: Ints) -> Counts:
        times = np.concatenate([self._time + steps, _NEVER])
        totals = np.zeros((3, len(self._slots), self._segments, len(steps)), np.int64)
        measuring = (
            self._tuning.measuring_cost * 2 * len(steps) / max(2 * len(steps), int(steps[-1]))
        )
        recording = Recording(times, totals, self._places, int(self._break_even * (1 + measuring)))
        self.status[..., progress.NEXT_SAMPLE] = 0
        start, end = self._time, int(times[-2])
        self._run_a_while(recording, end)
        while self._time < end:
            self._run_a_while(recording, end)

        d_parallel, d_perp, blocked = totals.sum(axis=2) if self._segments > 1 else totals[:, :, 0]
        before, after = np.concatenate([[start], times[:-2]]), times[:-1]
        h_cars, v_cars = self.cars[..., np.newaxis]
        if (steps & 1).any():
            free = free_moves(h_cars, v_cars, before, after)
        else:  # The same, in a third of the time.
            free = (h_cars + v_cars) * (after - before >> 1)
        return Counts(d_parallel, d_perp, np.subtract(free, blocked, out=blocked))

    def keep(self, indices: Ints) -> None:
        slots, self.cars = self._slots[indices], self.cars[:, indices]
        per_group = self.dense.geometry.per_group
        if per_group > 1:
            # Fill the gaps from the end, so that few groups are left.
            moved = slots >= len(slots)
            gaps = np.flatnonzero(np.bincount(slots, minlength=len(slots))[: len(slots)] == 0)
            dense_layout.move(self.dense, slots[moved], gaps)
            slots[moved] = gaps
        self._assign(slots)
        if len(slots) <= per_group // 2 and self._geometry(len(slots)).per_group < per_group:
            self._pack(self.lattices())

    def lattices(self) -> Cells:
        return self.some_lattices(np.arange(len(self._slots)))

    def some_lattices(self, indices: Ints) -> Cells:
        slots = self._slots[indices]
        for slot in np.intersect1d(slots, self._sparse_groups).tolist():
            conversion.convert(self.dense, self.sparse, self.status, slot, True, self._line())
        # The pages of np.zeros would fault twice, as the kernel reads them before it writes.
        cells = np.full((len(slots), *self._model.shape), 0, np.uint8)
        for place in range(self.dense.geometry.along):
            conversion.unpack(self.dense, slots, cells, self._origins, place, self._line())
        return cells

    @cached_property
    def sparse(self) -> SparsePlanes:
        most_events = self._break_even * (1 + self._tuning.measuring_cost) / 2 / self._segments
        capacity = int(most_events * self._tuning.list_slack) + _SPARE_EVENTS
        return sparse_layout.allocate(self._model.size, len(self.status), self._segments, capacity)

    @property
    def _origins(self) -> tuple[int, int]:
        return (self._time + 1) // 2, self._time // 2

    def _line(self) -> Words:
        return np.zeros(self._model.size + progress.HALO, np.uint32)

    def _geometry(self, lattices: int) -> Geometry:
        size = self._model.size
        may_share = size < sparse_layout.SMALLEST_SIZE
        return dense_layout.best_geometry(size, lattices, self._segments, may_share, self._tuning)

    def _pack(self, lattices: Cells) -> None:
        self.dense = dense_layout.allocate(self._geometry(len(lattices)), len(lattices))
        self.cars = np.zeros((2, len(lattices)), np.int64)
        cells = lattices.view()
        cells.flags.writeable = False  # Or the kernel would be compiled for both kinds.
        for place in range(self.dense.geometry.along):
            conversion.pack(self.dense, cells, self._origins, place, self.cars, self._line())
        shape = len(self.dense.planes), self._segments, progress.STATUS_WORDS
        self.status = simd.aligned_zeros(np.int64, *shape)
        self.status[..., [CLOCK, progress.REVIEWED_AT]] = self._time
        self.status[..., progress.REVIEW_AT] = self._time + EPOCH if self._break_even else _NEVER
        self.status[..., progress.IS_FRESH] = True
        self._assign(np.arange(len(lattices)))

    def _assign(self, slots: Ints) -> None:
        self._slots = slots
        self._places = np.full((len(self.status), self.dense.geometry.per_group), -1)
        self._places.flat[slots] = np.arange(len(slots))
        self._sort_groups()

    def _sort_groups(self) -> None:
        groups = np.flatnonzero(self._places[:, 0] >= 0)
        is_sparse = self.status[groups, 0, IS_SPARSE] != 0
        self._dense_groups, self._sparse_groups = groups[~is_sparse], groups[is_sparse]

    def _run_a_while(self, recording: Recording, end: int) -> None:
        if self._is_worth_sharing():
            end = min(end, self._time + EPOCH)
            while self._run_engines(recording, end, progress.NO_SEGMENT):
                self._switch_engines()
            self._threads.run(partial(self._run_engines, recording, end), self._segments)
            is_done = not self.status[:, 0, MUST_SWITCH].any()
        else:
            affordable = _UPDATES_PER_CALL // (len(self._slots) * self._model.cells * EPOCH)
            end = min(end, self._time + EPOCH * max(1, affordable))
            is_done = not self._run_engines(recording, end, progress.ALL_SEGMENTS)
        while not is_done:
            self._switch_engines()
            is_done = not self._run_engines(recording, end, progress.ALL_SEGMENTS)
        self._time = end

    def _is_worth_sharing(self) -> bool:
        if self._segments == 1:
            return False
        blocked = self.status[self._sparse_groups, 0, progress.BLOCKED_RATE].sum()
        return bool(
            len(self._dense_groups) or blocked >= self._tuning.events_per_thread * self._segments
        )

    def _run_engines(self, recording: Recording, end: int, only: int) -> int:
        """Run both engines to time `end`, and return how many lattices must change engine."""
        switches = 0
        if len(groups := self._dense_groups):
            switches += waves.advance(self.dense, self.status, groups, recording, end, only)
        if len(groups := self._sparse_groups):
            switches += epochs.advance(self.sparse, self.status, groups, recording, end, only)
        return switches

    def _switch_engines(self) -> None:
        for slot in np.flatnonzero(self.status[:, 0, MUST_SWITCH]).tolist():
            status = self.status[slot]
            if not (to_dense := bool(status[0, IS_SPARSE])):
                sparse_layout.clear(self.sparse, slot)
                status[:, V_SHIFT] = 0
            conversion.convert(self.dense, self.sparse, self.status, slot, to_dense, self._line())
            status[:, [IS_SPARSE, MUST_SWITCH, progress.IS_FRESH]] = not to_dense, False, True
            status[:, progress.REVIEW_AT] = status[:, CLOCK].max() + EPOCH * (8 if to_dense else 1)
        self._sort_groups()
