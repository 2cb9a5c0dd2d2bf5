"""Picks one backend for a whole job.

1. Backends that cannot run here, lack the model, are emulated or have been wrong are left out.
2. The default is `numba-cpu`, or failing that, the first backend that is left.
3. Backends not yet timed on such a job are timed, if 5 % of the job's time is enough for that.
4. The time that each backend would save over the default is estimated from similar timings.
5. The largest saving wins if it repays that backend's start-up, and otherwise the default does.
6. A long sweep gets the CPU and every GPU, whether or not they have been timed.
"""

import logging
import math
import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from time import monotonic
from typing import NamedTuple

from bml._util.errors import InputError
from bml.backend.auto.job import Job, JobCategory, Runner
from bml.backend.auto.results import Result
from bml.backend.auto.timings import TimingCache
from bml.backend.contract import Backend, BackendError, BackendUnavailableError
from bml.backend.registry import (
    SPEC,
    backend_names,
    backends_with,
    get_backend,
    get_backend_for,
    get_real_backend,
    usual_backend_names,
)

log = logging.getLogger("bml")

DEFAULT = "numba-cpu"

_TIMING_SHARE = 0.05
_LEAST_BUDGET, _MOST_BUDGET = 2.0, 60.0
_LEAST_SAMPLE = 0.05
_CHECKED_UPDATES = 2**25
"""Few enough for the numpy backend to be the standard, which has nothing to compile."""
_ALIKE = 0.5
"""The greatest distance between two categories of job at which a dry run times only one."""
_WORTH_SHARING = 10.0
"""The least expected time of a job on the default backend, in seconds, that justifies the GPUs."""
_TRUSTED_CYCLES = 1000
"""A cap on a run's cycles when its time is estimated, as longer runs mostly settle early."""


class Choice(NamedTuple):
    name: str
    backend: Backend
    reason: str


class Chooser:
    """Chooses backends by timing them. The time allowed for that adds up over a process's jobs."""

    def __init__(self, cache: TimingCache) -> None:
        self.cache = cache
        self._budgets: defaultdict[JobCategory, float] = defaultdict(float)
        self._savings: defaultdict[str, float] = defaultdict(float)
        self._refused: dict[str, str] = {}
        self._lock = threading.Lock()

    def choose(self, jobs: Sequence[Job], run: Runner, deadline: float = math.inf) -> Choice:
        with self._lock:
            default = self._default(jobs)
            seconds = {job: self._expected_seconds(default.name, job) for job in jobs}
            heaviest = max(jobs, key=seconds.__getitem__)
            budget = self._budgets[category := heaviest.category]
            budget += _TIMING_SHARE * sum(seconds.values())
            budget = min(budget, _MOST_BUDGET, deadline - monotonic())
            self._budgets[category] = self._time_backends(heaviest, run, budget)
            return self._fastest(default, seconds)

    def choose_devices(self, jobs: Sequence[Job], run: Runner, deadline: float) -> list[Choice]:
        best = self.choose(jobs, run, deadline)
        with self._lock:
            default = self._default(jobs)
            if sum(self._expected_seconds(default.name, job) for job in jobs) < _WORTH_SHARING:
                return [best]
            # Every backend would reach the same cards, so the first that has any gets them all.
            for name in [best.name] if best.backend.on_gpu else backends_with("on_gpu"):
                if cards := self._cards(name, jobs):
                    cpu = [choice for choice in (best, default) if not choice.backend.on_gpu][:1]
                    return cards + cpu
            return [best]

    def _cards(self, name: str, jobs: Sequence[Job]) -> list[Choice]:
        try:
            first = get_backend(name, self_test=False)
        except (BackendError, InputError):
            return []
        if first.emulated or self.cache.timings.was_wrong(name):
            return []
        cards = []
        for card in [f"{name}:{device}" for device in first.sweep_devices()] or [name]:
            if backend := self._open(card, jobs):
                cards.append(Choice(card, backend, "a long sweep uses every GPU"))
            elif card in self._refused:
                log.warning("A GPU is left out: %s", self._refused[card])
        return cards

    def estimate_seconds(
        self, name: str, jobs: Sequence[Job], run: Runner, deadline: float
    ) -> list[float]:
        """Estimate how long each job takes. Those unlike any known are timed until `deadline`."""
        unknown: dict[JobCategory, Job] = {}
        with self.cache.sole_timer(deadline - monotonic()):
            for job in sorted(jobs, key=lambda job: -job.work):
                category = job.category
                is_known = self.cache.timings.nearest(name, category, _ALIKE)
                if (
                    job.steps
                    and not is_known
                    and all(category.distance(x) > _ALIKE for x in unknown)
                ):
                    unknown[category] = job
            if some := list(unknown.values()):
                left, longest = deadline - monotonic(), self._expected_seconds(name, some[0])
                self._time(name, some, run, left, min(left / (6 * len(some)), longest / 20))
        return [job.likely_updates / self._rate(name, job) for job in jobs]

    def _default(self, jobs: Sequence[Job]) -> Choice:
        if backend := self._open(DEFAULT, jobs):
            return Choice(DEFAULT, backend, "the default")
        for name in sorted(backend_names(), key=lambda name: name == SPEC):
            if backend := self._open(name, jobs):
                cause = self._refused.get(DEFAULT, f"backend '{DEFAULT}' lacks this model")
                return Choice(name, backend, f"the first backend that runs here ({cause})")
        causes = "; ".join(self._refused.values())
        raise BackendUnavailableError(f"no backend can run this: {causes}", "see `bml backends`")

    def _fastest(self, default: Choice, seconds: dict[Job, float]) -> Choice:
        savings: defaultdict[str, float] = defaultdict(float)
        latest: dict[str, Result] = {}
        for job, expected in seconds.items():
            for name, (timing, speed_up) in self._speed_ups(default.name, job).items():
                savings[name] += expected * (1 - 1 / speed_up) if speed_up else -math.inf
                latest[name] = timing
        why = "no other was faster when timed here" if savings else "no other has been timed here"
        for name in sorted((n for n in savings if savings[n] > 0), key=lambda n: -savings[n]):
            self._savings[name] += savings[name]
            if self._savings[name] < latest[name].start_seconds:
                why = f"the job is too short to repay starting {name}"
            elif (backend := self._open(name, seconds)) and backend.device == latest[name].device:
                factor = 1 / max(1e-9, 1 - savings[name] / sum(seconds.values()))
                reason = f"measured here to be {factor:.2g} times as fast as {default.name}"
                return Choice(name, backend, reason)
        return default._replace(reason=f"{default.reason}, as {why}")

    def _speed_ups(self, default: str, job: Job) -> dict[str, tuple[Result, float]]:
        """Return each backend's timing on the most similar job, and its speed-up over `default`."""
        return {
            name: (timing, timing.rate / _best_rate(row[default]))
            for row in reversed(self.cache.timings.near(job.category))
            if default in row and row[default].rates
            for name, timing in row.items()
            if name != default and not timing.gave_up_after
        }

    def _rate(self, name: str, job: Job) -> float:
        known = self.cache.timings.nearest(name, job.category)
        return known.rate if known else job.guessed_rate * job.threads

    def _expected_seconds(self, name: str, job: Job) -> float:
        trusted = replace(job, steps=min(job.steps, _TRUSTED_CYCLES * job.model.cycle))
        return trusted.likely_updates / self._rate(name, job)

    def _time_backends(self, job: Job, run: Runner, budget: float) -> float:
        """Time the backends that lack a timing for `job`, and return what is left of `budget`."""

        def lacks_timing(name: str) -> bool:
            known, left = self.cache.timings.of(name, job.category), deadline - monotonic()
            is_wanted = not known or 0 < known.gave_up_after < left / 2
            return is_wanted and name not in self._refused and left > _LEAST_BUDGET / 4

        deadline = monotonic() + budget
        if budget >= _LEAST_BUDGET and self._names[1:] and any(map(lacks_timing, self._names)):
            with self.cache.sole_timer(budget):
                # One at a time, as a cluster may allow only one process on a card.
                for name in filter(lacks_timing, self._names):
                    self._time(name, [job], run, left := deadline - monotonic(), left / 16)
        return deadline - monotonic()

    def _time(self, name: str, jobs: list[Job], run: Runner, limit: float, seconds: float) -> None:
        """Time jobs on runs of at most about `seconds`, and stop after `limit` in any case."""
        from bml.backend.auto.rounds import time_trials
        from bml.backend.auto.trial import Effort, Trial

        effort = Effort(1, max(_LEAST_SAMPLE, seconds / 3), seconds, limit, _CHECKED_UPDATES)
        results, _ = time_trials([Trial(name, job, run) for job in jobs], effort)
        self.cache.add(x for x in results if x.status != "skipped" or x.gave_up_after)

    @cached_property
    def _names(self) -> list[str]:
        """The backends that are worth timing, the default first."""
        return sorted(set(usual_backend_names()) - {SPEC}, key=lambda name: (name != DEFAULT, name))

    def _open(self, name: str, jobs: Iterable[Job]) -> Backend | None:
        if name in self._refused:
            return None
        try:
            if self.cache.timings.was_wrong(name):
                raise BackendError(f"backend '{name}' gave a wrong result when it was timed")
            backend = get_real_backend(name)
        except (BackendError, InputError) as error:
            self._refused[name] = getattr(error, "reason", str(error))
            return None
        work = [(job.model, job.instances) for job in jobs]
        if not all(backend.supports_model(model) for model, _ in work):
            return None
        try:
            return get_backend_for(name, work)
        except BackendError as error:
            log.warning("%s", error)
            self._refused[name] = getattr(error, "reason", str(error))
            return None


def _best_rate(result: Result) -> float:
    """Return a result's rate, or if it was disturbed, the most that a quiet machine might give."""
    return max(result.rates) / result.share if result.is_disturbed else result.rate
