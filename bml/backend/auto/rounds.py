"""Times many trials in shuffled rounds, so that all meet the same changes of the machine."""

import random
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import partial
from time import monotonic

from bml.backend.auto.results import QUIET_SHARE, Result, backend_of, grouped
from bml.backend.auto.trial import Effort, Trial, time_trial
from bml.backend.checking.compare import MismatchError
from bml.backend.contract import BackendError
from bml.backend.process import BackendInfo, BackendProcess, OutOfTimeError
from bml.model.model import size_argument

FEWEST_SAMPLES = 3

_HANGS_AFTER = 600.0
_LONG_SAMPLE = 5
"""A trial gets only `FEWEST_SAMPLES` if a sample lasts so many times longer than intended."""
_FIRST_ROUND = 0.7
"""The part of a time limit after which no trial begins, so that the others get their samples."""

Progress = Callable[[float, float], object]


def time_trials(
    trials: Sequence[Trial], effort: Effort, progress: Progress = lambda done, total: None
) -> tuple[list[Result], list[BackendInfo]]:
    """Return the result of each trial, and a description of each backend.

    The first round takes the trials in their order. A sample that other programs disturbed is taken
    again, in as many further rounds as there were.
    """
    began, results = monotonic(), [_blank(trial) for trial in trials]
    processes = {key: BackendProcess(*key) for key in map(_process_of, trials)}
    pairs, taken = list(zip(trials, results, strict=True)), 0
    with ExitStack() as stack:
        for process in processes.values():
            stack.enter_context(closing(process))
        for number in range(2 * effort.samples):
            for trial, result in pairs:
                progress(taken := taken + 1, len(pairs) * effort.samples)
                spent = monotonic() - began
                has_time = spent < effort.limit * (1 if number else _FIRST_ROUND)
                if has_time and _wants_a_sample(result, effort) and (result.plan or not number):
                    process = processes[_process_of(trial)]
                    _add_sample(result, process, trial, effort, effort.limit - spent)
            random.Random(number).shuffle(pairs)
    for result in results:
        if result.status == "ok" and not result.samples:
            result.status, result.problem = "skipped", "the time was up"
        elif result.status == "ok" and not _wants_a_sample(result, effort):
            result.samples = [sample for sample in result.samples if sample.share >= QUIET_SHARE]
    _cross_check(results)
    return results, list({each.info.name: each.info for each in processes.values()}.values())


def _process_of(trial: Trial) -> tuple[str, int]:
    return backend_of(trial.name), trial.job.threads


def _blank(trial: Trial) -> Result:
    job, rule = trial.job, repr(trial.job.model.rule) if trial.job.model.rule else ""
    size = size_argument(job.model)
    return Result(
        trial.name, trial.workload, size, rule=rule, threads=job.threads, category=job.category
    )


def _wants_a_sample(result: Result, effort: Effort) -> bool:
    quiet = [sample.seconds for sample in result.samples if sample.share >= QUIET_SHARE]
    has_enough = len(quiet) >= FEWEST_SAMPLES and min(quiet) > _LONG_SAMPLE * effort.seconds
    return result.status == "ok" and len(quiet) < effort.samples and not has_enough


def _add_sample(
    result: Result, process: BackendProcess, trial: Trial, effort: Effort, seconds_left: float
) -> None:
    try:
        sampling = partial(time_trial, trial, effort, result.plan)
        if found := process.call(sampling, min(seconds_left, _HANGS_AFTER)):
            result.plan, sample = found
            result.samples.append(sample)
        else:
            result.status, result.problem = "declined", "it lacks this model"
    except BackendError as error:
        if isinstance(error, OutOfTimeError) and seconds_left < _HANGS_AFTER:
            result.gave_up_after = 0 if result.samples else seconds_left
            return
        result.status = "wrong" if isinstance(error, MismatchError) else "failed"
        result.problem = getattr(error, "reason", str(error))
        if process.info.problem:
            result.status = "declined"
    result.device, result.on_gpu = process.info.device, process.info.on_gpu
    result.start_seconds = process.info.start_seconds


def _cross_check(results: list[Result]) -> None:
    """Compare runs of the same work and length. Without a majority, all are "disputed"."""
    timed = [result for result in results if result.rates]
    by_work = grouped(timed, lambda r: (r.workload, r.size, r.category, r.plan and r.plan.steps))
    for peers in by_work.values():
        most = max(grouped(peers, lambda r: r.plan and r.plan.digest).values(), key=len)
        for result in peers:
            if 2 * len(most) <= len(peers):
                result.status, result.problem = "disputed", "the backends disagree on its results"
            elif result not in most:
                result.status, result.problem = "wrong", "most backends have other results"
