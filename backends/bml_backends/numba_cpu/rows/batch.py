"""The batch of the row engine, which allocates its arrays, runs its threads and drops lattices."""

from functools import partial

import numpy as np

from bml._util.arrays import Cells, Ints
from bml.backend.contract import Batch, Start
from bml.backend.counts import AnyCounts, Counts
from bml.model.noise import Words, threshold
from bml.model.packing import cars_in, pack_rows, unpack_rows
from bml_backends.numba_cpu.rows import epochs, layout
from bml_backends.numba_cpu.rows.compiled import NOTHING, compiled_for, demands_of, torus_program
from bml_backends.numba_cpu.rows.layout import POSITIONS
from bml_backends.numba_cpu.rows.waves import RowProgram
from bml_backends.numba_cpu.threads import Threads
from bml_backends.numba_cpu.tracing import BITS, LANES
from bml_backends.numba_cpu.tuning import Tuning
from bml_backends.programs.kernel_code import chance_tables
from bml_backends.row_kernels import coprime_d_perp, from_edges

_WORTH_ARRANGING = 0.9
"""After lattices are dropped, the batch is repacked if that cuts its cost to this fraction."""

_SAMPLES_PER_EPOCH = 16


class CpuRowBatch(Batch):
    _cost: int

    _slots: Ints

    def __init__(self, start: Start, threads: int, tuning: Tuning) -> None:
        self._model, self._time, self._tuning = start.model, start.time, tuning
        self._threads = Threads(threads)
        self._demands, program = demands_of(start.model), torus_program(start.model)
        self._best_banding = partial(
            layout.best_banding, start.model, self._demands, threads, tuning
        )
        compiled, streams = compiled_for(start.model), np.array(program.code.streams, np.int64)
        self._program = RowProgram(compiled.tables, chance_tables(program, compiled.code), streams)
        self._work_in_a_step = layout.work_in_a_step(start.model)
        self._keys = np.zeros((len(start.instances), 2), np.uint32)
        if not start.model.is_deterministic:
            self._keys = start.keys()
        self._arrange(words := pack_rows(start.lattices(), self._demands.rule_planes))
        self.cars = cars_in(words)
        # d_perp is 0 without one of the species, and constant for the paper's rule on one diagonal.
        lacks_a_species = any(not self.cars[plane].any() for plane in compiled.constant_species)
        banding = self.stored.banding
        self._counts_diagonals = banding.diagonals > banding.is_exclusive and not lacks_a_species

    def record_at(self, steps: Ints) -> AnyCounts:
        banding = self.stored.banding
        if banding.margin:
            start = self._time
            found = self._run(steps, self._program, layout.FREE_MOVES)
            open_counts, self.cars = from_edges(found, self.cars, start, start + steps)
            return open_counts
        if self._gains_from_positions(steps):
            code = self._program.code._replace(double_step=self._program.code.wrap_counting_step)
            found = self._run(np.append(0, steps), self._program._replace(code=code), POSITIONS)
            counts = Counts(*found[:POSITIONS, :, 1:])
            counts.moves[:] += np.diff(found[POSITIONS])
        else:
            counts = Counts(*self._run(steps, self._program, layout.MOVES))
        if banding.diagonals == 1 and banding.is_exclusive:
            counts.d_perp[:] = coprime_d_perp(self.cars)
        return counts

    def _gains_from_positions(self, steps: Ints) -> bool:
        """Whether the samples are few, and are all reached by steps that count only wraps."""
        return (
            self._program.code.wrap_counting_step != NOTHING
            and self._model.cells < 2**31  # A step's wraps are added up in 32 bits.
            and steps[-1] >= self._tuning.steps_per_position_sum * (len(steps) + 1)
            and not np.any((self._time | steps) & 1)
        )

    def _run(self, steps: Ints, program: RowProgram, last_quantity: int) -> Ints:
        """Run to each of `steps`, and return the kernel's sums by quantity, lattice and sample."""
        banding, groups = self.stored.banding, len(self.stored.planes)
        segments, per_group = banding.segments, LANES // banding.lanes
        totals = np.zeros((segments, last_quantity + 1, groups * per_group, len(steps)), np.int64)
        samples = min(len(steps), _SAMPLES_PER_EPOCH)
        on_diagonals = np.empty(
            (samples, segments, per_group, 2, banding.diagonals + BITS), np.uint32
        )
        entering, adds_positions = threshold(self._model.inflow or 0), last_quantity == POSITIONS
        measures = adds_positions, self._counts_diagonals
        recording = epochs.RowRecording(
            self._time, self._time + steps, program, entering, *measures, totals, on_diagonals
        )

        work = self._work_in_a_step * groups * (int(steps[-1]) + len(steps))
        threads = max(1, min(segments, work // self._tuning.updates_per_thread))
        self._threads.run_phases(partial(epochs.advance, self.stored, recording), segments, threads)
        self._time += int(steps[-1])
        found: Ints = (totals.sum(axis=0) if segments > 1 else totals[0]).take(self._slots, 1)
        return found

    def keep(self, indices: Ints) -> None:
        self._slots, self._keys = self._slots[indices], self._keys[indices]
        self.cars = self.cars[:, indices]
        if self._best_banding(len(indices)).cost(len(indices)) <= _WORTH_ARRANGING * self._cost:
            self._arrange(layout.gather(self.stored, self._slots))

    def lattices(self) -> Cells:
        return self.some_lattices(np.arange(len(self._slots)))

    def some_lattices(self, indices: Ints) -> Cells:
        rows, columns = self._model.shape
        return unpack_rows(layout.gather(self.stored, self._slots[indices])[:, :rows], columns)

    def _arrange(self, words: Words) -> None:
        banding = self._best_banding(len(words))
        self.stored = layout.arrange(banding, self._demands, words, self._keys)
        self._slots, self._cost = np.arange(len(words)), banding.cost(len(words))
