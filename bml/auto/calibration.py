"""Times one backend on a sample of a job, in a process that is ended if it overruns."""

from contextlib import closing
from dataclasses import replace
from time import monotonic

from bml.auto.cache import Timing
from bml.auto.kind import Kind
from bml.bench.job import Job
from bml.bench.process import BackendProcess, OutOfTimeError
from bml.bench.trial import one_wave, run_trial, warm_up
from bml.bench.worker import Worker
from bml.contract import Backend, BackendError

_GLANCE_SECONDS = 0.15
_SCREENING_SIZE = 256
_FEWEST_STEPS = 32
_HOPELESS = 10


def calibrate(name: str, job: Job, seconds: float, timeout: float, to_beat: float = 0) -> Timing:
    """Aim to spend up to `seconds` on runs, and give up after `timeout` with start-up counted."""
    kind, deadline = Kind.of(job), monotonic() + timeout
    with closing(BackendProcess(name)) as process:
        try:
            entrant = process.start(timeout)
            if entrant.problem:
                return Timing(name, kind)
            left = deadline - monotonic()
            rate = process.call(left, _measure, job, min(seconds, left / 2), to_beat)
        except OutOfTimeError:
            return Timing(name, kind, gave_up_after=timeout)
        except BackendError:
            return Timing(name, kind)
    return Timing(name, kind, rate, entrant.device, entrant.start_seconds)


def _measure(worker: Worker, job: Job, seconds: float, to_beat: float) -> float:
    backend = worker.backend
    wave = one_wave(backend, job)
    glance = min(_GLANCE_SECONDS, seconds / 2)
    if job.size > _SCREENING_SIZE and not backend.on_gpu:
        # A few steps of a large lattice can take a slow backend longer than all that is allowed.
        rate = _glance(backend, one_wave(backend, replace(job, size=_SCREENING_SIZE)), glance)
        if _FEWEST_STEPS * wave.instances * job.size**2 > rate * seconds:
            return rate
    rate = _glance(backend, wave, glance)
    too_long_for_a_glance = wave.likely_updates > rate * glance / 2
    if Kind.of(job).relaxing and too_long_for_a_glance and rate * _HOPELESS > to_beat:
        # The start of a relaxation understates a backend that skips idle cells.
        return run_trial(backend, wave, seconds).rate
    return rate


def _glance(backend: Backend, job: Job, seconds: float) -> float:
    """The best rate of two or more short trials, as any one may be held up by compiling."""
    warm_up(backend, job)
    rates = [run_trial(backend, job, seconds / 2).rate]
    deadline = monotonic() + seconds / 2
    while len(rates) < 2 or monotonic() < deadline:
        rates.append(run_trial(backend, job, seconds / 2).rate)
    return max(rates)
