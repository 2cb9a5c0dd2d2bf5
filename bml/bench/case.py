"""One workload at one size on one backend: fitted to its speed, checked, and then timed."""

import hashlib
from dataclasses import replace
from time import perf_counter

import numpy as np

from bml.arrays import Cells
from bml.bench.job import Job
from bml.bench.memory import peak_memory, reset_peak_memory
from bml.bench.results import Plan, Sample
from bml.bench.trial import Trial, draw, one_wave, run_trial, warm_up
from bml.bench.verify import require_equal, verify_run
from bml.bench.workloads import Effort, Workload
from bml.contract import Backend
from bml.evolution import NEVER

_LATE_SPEED_UP = 10
"""How much faster than its start a whole relaxation may go, on a backend that skips idle cells."""
_MOST_WAVES = 64
_DIFFERS = "a timed run differs from the checked one in its"


class Case:
    """The constructor rehearses the workload with measurements, and checks that against the spec.

    Every timed run must then give the rehearsal's results.
    """

    def __init__(
        self, backend: Backend, workload: Workload, size: int, threads: int, effort: Effort
    ) -> None:
        self._backend, self._workload, self._effort = backend, workload, effort
        job = one_wave(backend, replace(workload.job(size, threads), every=2))
        compile_seconds = warm_up(backend, job)
        self._job, self._rehearsal, whole = self._rehearse(job)
        for trace in self._rehearsal.traces:
            assert trace.lattice is not None
            start = draw(job, range(trace.instance, trace.instance + 1))
            verify_run(start[0], trace.counts, trace.lattice)
        self._start = draw(job, range(1))
        self._end = self._rehearsal.traces[0].lattice
        assert self._end is not None
        self.plan = Plan(
            instances=self._job.instances,
            steps=self._job.steps,
            updates=self._rehearsal.updates,
            whole=whole,
            compile_seconds=compile_seconds,
            digest=digest(self._end),
        )

    def sample(self) -> Sample:
        """Time one run, or the mean of several if one is too short to time well."""
        run = self._relax if self._workload.ensemble else self._step
        reset_peak_memory()
        enough = perf_counter() + self._effort.sample_seconds / 2
        times = [run()]
        while perf_counter() < enough:
            times.append(run())
        seconds, transfer_seconds = np.mean(times, axis=0).tolist()
        return Sample(seconds, transfer_seconds, peak_memory())

    def _rehearse(self, job: Job) -> tuple[Job, Trial, bool]:
        """Return the job that fits the effort, its results, and whether its runs are whole."""
        backend, target, ensemble = (
            self._backend,
            self._effort.sample_seconds,
            self._workload.ensemble,
        )
        trial = run_trial(backend, job, target, keep_lattices=True)
        if not trial.finished:  # That one may have gone on compiling.
            trial = run_trial(backend, job, target, keep_lattices=True)
        patience = self._effort.patience
        hope = patience * _LATE_SPEED_UP if ensemble else patience / 4
        if not trial.finished and job.likely_updates < trial.rate * hope:
            trial = run_trial(backend, job, patience, keep_lattices=True)

        fitted = job
        if not trial.finished:
            affordable = trial.rate * target / (job.instances * job.size**2)
            fitted = replace(job, steps=min(job.steps, max(2, int(affordable / 2) * 2)))
        elif ensemble:
            waves = int(np.clip(target / trial.seconds, 1, _MOST_WAVES))
            fitted = replace(job, instances=job.instances * waves)
        whole = trial.finished or fitted.steps == job.steps
        if fitted != job or not trial.finished:
            trial = run_trial(backend, fitted, keep_lattices=True)
        if not ensemble and trial.settled_at != [NEVER]:
            # Stepping does not stop by itself, and steps after settling are not work.
            fitted = replace(job, steps=trial.settled_at[0])
            trial = run_trial(backend, fitted, keep_lattices=True)
        return fitted, trial, whole

    def _step(self) -> tuple[float, float]:
        steps = self._job.steps
        began = perf_counter()
        batch = self._backend.load(self._start, 0, self._job.threads)
        loaded = perf_counter()
        if self._workload.every:
            counts = np.concatenate(batch.record(2, steps // 2))
            seconds = perf_counter() - loaded
            require_equal(f"{_DIFFERS} series", counts, self._rehearsal.traces[0].counts[:, 1:])
        else:
            batch.advance(steps)
            advanced = perf_counter()
            # A measurement has to wait for any work still queued on the device. What the first
            # takes beyond the second is that wait.
            np.concatenate(batch.record(0, 1))
            synchronised = perf_counter()
            np.concatenate(batch.record(0, 1))
            wait = (synchronised - advanced) - (perf_counter() - synchronised)
            seconds = advanced - loaded + max(0.0, wait)
        fetching = perf_counter()
        end = batch.lattices()[0]
        transfers = (loaded - began) + (perf_counter() - fetching)
        require_equal(f"{_DIFFERS} last lattice", end, self._end)
        return seconds, transfers

    def _relax(self) -> tuple[float, float]:
        trial = run_trial(self._backend, self._job)
        require_equal(f"{_DIFFERS} settling times", trial.settled_at, self._rehearsal.settled_at)
        for timed, checked in zip(trial.traces, self._rehearsal.traces, strict=True):
            require_equal(f"{_DIFFERS} series", timed.counts, checked.counts)
        # In a run cut short, setting up would weigh far more than it does in a whole one.
        return trial.seconds if self.plan.whole else trial.stepping_seconds, trial.load_seconds


def digest(lattice: Cells) -> str:
    return hashlib.sha256(lattice.tobytes()).hexdigest()[:16]
