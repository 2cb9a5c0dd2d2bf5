"""Runs a whole benchmark: its trials, the same on fewer cores, and the probes of peak rates."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from time import monotonic

from bml._util.checks import Size
from bml.backend.auto import the_chooser
from bml.backend.auto.rounds import Progress, time_trials
from bml.backend.auto.trial import Effort, Trial
from bml.bench.benchmark import Benchmark
from bml.bench.levels import PACKED, TUNED, labelled, ordinary_trials
from bml.bench.limits import peak_trials
from bml.bench.workloads import (
    BARE,
    BATCH,
    CORES,
    FRAMEWORK_SIZES,
    USUAL_RULES,
    WORKLOADS,
    trial_of,
)
from bml.model.model import Model, checked_model
from bml.model.rule import Rule

_MAIN_PART = 0.8
"""The part of a time limit for the trials themselves."""


def backend_trials(backends: Sequence[str], sizes: Sequence[Size], threads: int) -> Iterator[Trial]:
    """Yield every workload on every backend, and bare stepping at every level."""
    for model in _models(sizes):
        for workload, details in WORKLOADS.items():
            if details.is_timed_on(model):
                for name in backends:
                    yield (trial := trial_of(workload, name, model, threads))
                    yield from ordinary_trials(trial) if workload == BARE else ()


def framework_trials(
    backends: Sequence[str], sizes: Sequence[Size], threads: int, rules: Sequence[Rule] = ()
) -> Iterator[Trial]:
    """Yield one lattice at every level, and a full batch, under `rules` or else the paper's rule.

    The latter is followed by one lattice under each of `USUAL_RULES`.
    """
    for rule in rules or (None, *USUAL_RULES):
        for model in _models(sizes, rule):
            for name in backends:
                yield (trial := trial_of(BARE, name, model, threads))
                yield from ordinary_trials(trial)
                if rules or not rule:
                    yield trial_of(BATCH, name, model, threads)


def all_trials(backends: Sequence[str], sizes: Sequence[Size], threads: int) -> list[Trial]:
    """Return the trials of `bml bench`, and then those that `--frameworks` adds."""
    under_rules = (
        x for x in framework_trials(backends, FRAMEWORK_SIZES, threads) if x.job.model.rule
    )
    return [*backend_trials(backends, sizes, threads), *under_rules]


def run_benchmark(
    trials: Sequence[Trial], effort: Effort, progress: Progress = lambda done, total: None
) -> Benchmark:
    deadline, threads = monotonic() + effort.limit, trials[0].job.threads
    results, entrants = time_trials(
        trials, effort._replace(limit=_MAIN_PART * effort.limit), progress
    )
    results = list(map(labelled, results))
    bare = [
        trial._replace(workload=CORES)
        for trial, result in zip(trials, results, strict=True)
        if result.rates and result.workload == BARE and result.level in (PACKED, TUNED)
        if not result.on_gpu
    ]
    largest = [trial for trial in bare if trial.job.model == bare[0].job.model]
    further = [peak_trials([result for result in results if result.rates], threads)]
    for power in range((threads - 1).bit_length() + (threads > 1)):
        cores = min(threads, 2**power)
        further.append([x._replace(job=replace(x.job, threads=cores)) for x in largest])
    for some in further:  # Each number of threads needs its own processes.
        more, _ = time_trials(some, effort._replace(limit=deadline - monotonic()), progress)
        results += map(labelled, more)
    return Benchmark.here(threads, entrants, [x for x in results if x.status != "declined"])


def teach_auto(benchmark: Benchmark) -> None:
    """Store the undisturbed results of backends in the cache from which `auto` chooses."""
    results = benchmark.of_backends()
    the_chooser().cache.add(r for r in results if r.status == "wrong" or not r.is_disturbed)


def _models(sizes: Sequence[Size], rule: Rule | None = None) -> list[Model]:
    """Return the model of each size. The largest comes first, in case the time runs out."""
    models = {checked_model(size, {"rule": rule}) for size in sizes}
    return sorted(models, key=lambda model: -model.cells)
