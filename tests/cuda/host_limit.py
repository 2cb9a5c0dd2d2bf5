"""The most cell updates a second that one thread of this host could feed to a card in a sweep.

`python -m tests.cuda.host_limit` prints the table in docs/gpu.md. A batch of `cupy` runs all its
host code, on a card that does nothing. A few lattices are simulated on the CPU, off the clock.
Their answers stand in for those of the others, so that lattices settle and repeat as they would.
"""

from contextlib import contextmanager
from dataclasses import replace
from time import thread_time
from unittest import mock

import numpy as np

from bml.backend.contract import Backend, Batch, batch_length
from bml.backend.counts import Counts
from bml.backend.registry import get_backend
from bml.model import Model
from bml.model.model import describe_model
from bml.model.random_start import Recipe
from bml.sweeps.workers.batch import run_batch
from tests.cuda.compare import point_of
from tests.cuda.launches import outlined_backend
from tests.cuda.profiling import instructions_per_word

MULTIPROCESSORS, INSTRUCTIONS_PER_CLOCK, CLOCKS_PER_SECOND = 128, 64, 2.5e9
SECONDS_PER_CALL, BYTES_PER_SECOND = 30e-6, 1e10
"""Assumed for each launch, copy or clearing, and for what is copied."""
CASES = [
    (Model((64, 64)), 0.25, "log", 512),
    (Model((64, 64)), 0.25, 2, 512),
    (Model((256, 256)), 0.25, "log", 64),
    (Model((256, 256)), 0.25, 2, 64),
    (Model((89, 144)), 0.25, "log", 64),
    (Model((256, 256), skip=0.01), 0.15, "log", 2),
]
"""With the density, the sampling, and the lattices that are simulated."""


class Clock:
    def __init__(self):
        self.offset, self.updates = -thread_time(), 0

    def __call__(self):
        return thread_time() + self.offset

    @contextmanager
    def stopped(self):
        reading = self()
        yield
        self.offset = reading - thread_time()

    def charged(self, function, bytes_of=lambda result: 0):
        def call(*arguments):
            result = function(*arguments)
            self.offset += SECONDS_PER_CALL + bytes_of(result) / BYTES_PER_SECOND
            return result

        return call


class ShadowedBatch(Batch):
    def __init__(self, on_card, on_cpu, originals, cells, clock):
        self._on_card, self._on_cpu, self._originals = on_card, on_cpu, originals
        self._cells, self._clock = cells, clock

    def record_at(self, steps):
        self._on_card.record_at(steps)
        with self._clock.stopped():
            return self._true_counts(steps)

    def keep(self, indices):
        self._on_card.keep(indices)
        self._originals = self._originals[indices]

    def lattices(self):
        return self.some_lattices(np.arange(len(self._originals)))

    def some_lattices(self, indices):
        self._on_card.some_lattices(indices)
        with self._clock.stopped():
            return self._on_cpu.lattices()[self._originals[indices]]

    def _true_counts(self, steps):
        self._clock.updates += len(self._originals) * self._cells * int(steps[-1])
        return Counts(*(each[self._originals] for each in self._on_cpu.record_at(steps)))


class SummarisingShadowedBatch(ShadowedBatch):
    def record_summary(self, request):
        summary = self._on_card.record_summary(request)
        with self._clock.stopped():
            right = request.summarise(self._true_counts(request.steps))
            for array, values in zip(
                [*summary.kept, *summary[1:]], [*right.kept, *right[1:]], strict=True
            ):
                array[...] = values
        return summary


class ShadowedBackend(Backend):
    on_gpu, needs_self_test = True, False

    def __init__(self, batch_type, simulated, clock):
        self._batch_type, self._simulated, self._clock = batch_type, simulated, clock
        self._cupy = outlined_backend("cupy", multiprocessors=MULTIPROCESSORS)
        self.batch_size, self.supports_model = self._cupy.batch_size, self._cupy.supports_model
        gpu = self._cupy.gpu
        gpu.launch, gpu.zeros = clock.charged(lambda launch: None), clock.charged(gpu.zeros)
        gpu.upload = clock.charged(gpu.upload, lambda array: array.nbytes)
        gpu.download = clock.charged(gpu.download, lambda array: array.nbytes)

    def start_batch(self, start, threads):
        on_card, _ = self._cupy.start_batch(start, threads)
        with self._clock.stopped():
            if isinstance(start.source, Recipe):
                originals, source = start.instances % self._simulated, start.source
            else:
                numbers = {}
                texts = map(np.ndarray.tobytes, start.source)
                originals = np.array([numbers.setdefault(text, len(numbers)) for text in texts])
                source = start.source[np.unique(originals, return_index=True)[1]]
            few = replace(start, source=source, instances=np.arange(originals.max() + 1))
            on_cpu, cars = get_backend("numba-cpu").start_batch(few, 1)
        batch = self._batch_type(on_card, on_cpu, originals, start.model.cells, self._clock)
        return batch, cars[:, originals]


def host_limit(model, density, every, simulated, batch_type):
    """For a full batch and 100 cycles. Steps after settling are not counted."""
    clock, point = Clock(), point_of(model, density, 100 * model.cycle, every)
    backend = ShadowedBackend(batch_type, simulated, clock)
    with mock.patch("bml.runs.pacing.perf_counter", clock):
        began = clock()
        run_batch(backend, point, range(batch_length(backend, model)), 1, lambda *_: None)
    return clock.updates / (clock() - began)


def instruction_limit(model, every):
    instructions = MULTIPROCESSORS * INSTRUCTIONS_PER_CLOCK * CLOCKS_PER_SECOND
    return 32 * instructions / instructions_per_word("cupy", model, every, 100)


def main():
    print("| Model | p | Every | Summed on the host | Summed on the card | Instructions |")
    for model, density, every, simulated in CASES:
        limits = [
            max(host_limit(model, density, every, simulated, batch_type) for _ in range(2))
            for batch_type in (ShadowedBatch, SummarisingShadowedBatch)
        ]
        cells = (f"{limit:.1e}" for limit in (*limits, instruction_limit(model, every)))
        print("", describe_model(model), density, every, *cells, "", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
