"""Picks the backend that will finish a job soonest, timing backends when the job repays it."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from time import monotonic

from bml.auto.cache import Cache, Timing, Timings
from bml.auto.kind import Kind
from bml.bench.job import Job, likely_steps
from bml.contract import Backend, BackendUnavailableError
from bml.registry import SPEC, backend_names, get_backend

DEFAULT = "numba-cpu"

_CALIBRATION_SHARE = 0.05
"""The most that calibration may add to the time of the jobs that it is for."""
_LEAST_BUDGET, _MOST_BUDGET = 2.0, 60.0
_LONGEST_TRIAL = 8.0
_START_TIMEOUT = 120.0
_TRUSTED_CYCLES = 1000
"""A run asked to go on for longer than this may well be counting on settling first."""
_FARTHEST_GUIDE = 4.0


@dataclass(frozen=True)
class Choice:
    name: str
    backend: Backend
    reason: str


@dataclass(frozen=True)
class _View:
    """What follows from one state of the cache, kept so that choosing again costs nothing."""

    timings: Timings
    wrong: set[str]
    guides: dict[tuple[Kind, int], list[Timing]] = field(default_factory=dict)
    """By kind, and by how many backends had been refused."""


class Chooser:
    """Safe to use from several threads.

    The work asked of it is added up, so that many small jobs repay what one alone would not.
    """

    def __init__(self, cache: Cache) -> None:
        self.cache = cache
        self._asked: defaultdict[Kind, float] = defaultdict(float)
        self._spent: defaultdict[Kind, float] = defaultdict(float)
        self._started: set[str] = set()
        self._refused: dict[str, str] = {}
        self._view = _View({}, set())

    def choose(self, job: Job) -> Choice:
        kind = Kind.of(job)
        trusted = min(job.steps, _TRUSTED_CYCLES * 2 * job.size)
        steps = likely_steps(job.size, job.likely_density, trusted)
        self._asked[kind] += job.instances * job.size**2 * steps
        if self._budget(kind) >= _LEAST_BUDGET:
            self._calibrate(job, kind)
        if not self._guide(kind) and self._is_allowed(DEFAULT):
            self._open(DEFAULT)  # If it is refused, timings without it come into play.

        while ranked := sorted(self._guide(kind), key=lambda timing: self._cost(timing, kind)):
            best = ranked[0]
            backend = self._open(best.backend)
            if backend and backend.device == best.device:
                return Choice(best.backend, backend, self._explain(ranked, kind))
            if backend:  # It was timed on another device.
                self.cache.add([Timing(best.backend, best.kind)])
        for name in self._candidates():
            if backend := self._open(name):
                return Choice(name, backend, self._explain_unmeasured(name))
        causes = "; ".join(self._refused.values())
        raise BackendUnavailableError(f"no backend can run here: {causes}", "see `bml backends`")

    def estimate_seconds(self, name: str, job: Job) -> float:
        from bml.auto.calibration import calibrate

        kind = Kind.of(job)
        known = self.cache.timings().get(kind, {}).get(name)
        if job.likely_updates and not (known and known.rate):
            guess = job.likely_updates / _assumed_rate(kind)
            seconds = min(max(_CALIBRATION_SHARE * guess, 0.5), _LONGEST_TRIAL)
            with self.cache.sole_timer(_START_TIMEOUT):
                known = calibrate(name, job, seconds, _START_TIMEOUT)
            if known.rate:
                self.cache.add([known])
        return job.likely_updates / (known.rate if known and known.rate else _assumed_rate(kind))

    def _candidates(self) -> Iterator[str]:
        """The default comes first, before anything else is even looked up, and the spec last."""
        if self._is_allowed(DEFAULT):
            yield DEFAULT
        yield from filter(self._is_allowed, self._other_names)

    @cached_property
    def _other_names(self) -> list[str]:
        return sorted(set(backend_names()) - {DEFAULT}, key=lambda name: (name == SPEC, name))

    def _is_allowed(self, name: str) -> bool:
        return name not in self._refused and name not in self._view.wrong

    def _open(self, name: str) -> Backend | None:
        try:
            if not get_backend(name, self_test=False).emulated:
                backend = get_backend(name)
                self._started.add(name)
                return backend
            self._refused[name] = f"backend '{name}' is emulated"
        except BackendUnavailableError as error:
            self._refused[name] = error.reason
        except ValueError:
            self._refused[name] = f"backend '{name}' is not installed"
        return None

    def _guide(self, kind: Kind) -> list[Timing]:
        """Timings of usable backends on the nearest kind of job. Kinds are never mixed."""
        timings, view = self.cache.timings(), self._view
        if timings is not view.timings:
            wrong = {t.backend for row in timings.values() for t in row.values() if t.wrong}
            view = self._view = _View(timings, wrong)
        key = kind, len(self._refused)
        if key not in view.guides:
            view.guides[key] = self._nearest(timings, kind)
        return view.guides[key]

    def _nearest(self, timings: Timings, kind: Kind) -> list[Timing]:
        rows = []
        for other in sorted(timings, key=kind.distance):
            row = [t for t in timings[other].values() if t.rate and self._is_allowed(t.backend)]
            # Being fastest means nothing where the default took no part.
            contested = not self._is_allowed(DEFAULT) or any(t.backend == DEFAULT for t in row)
            if row and contested and kind.distance(other) <= _FARTHEST_GUIDE:
                rows.append(row)
        winners = {max(row, key=lambda timing: timing.rate).backend for row in rows}

        def winners_left_out(row: list[Timing]) -> int:
            tried = timings[row[0].kind].values()
            return len(winners - {t.backend for t in tried if t.gave_up_after is None})

        return min(rows, key=winners_left_out, default=[])

    def _cost(self, timing: Timing, kind: Kind) -> float:
        start = 0 if timing.backend in self._started else timing.start_seconds
        return start + self._asked[kind] / timing.rate

    def _budget(self, kind: Kind) -> float:
        """Seconds left for calibrating, reckoned from the highest speed in sight."""
        rates = [timing.rate for timing in self._guide(kind)]
        default = self._view.timings.get(kind, {}).get(DEFAULT)
        rate = max([*rates, default.rate if default and default.rate else _assumed_rate(kind)])
        return min(_CALIBRATION_SHARE * self._asked[kind] / rate, _MOST_BUDGET) - self._spent[kind]

    def _lacks_timing(self, name: str, kind: Kind) -> bool:
        timing = self.cache.timings().get(kind, {}).get(name)
        if timing is None:
            return True
        return timing.gave_up_after is not None and self._budget(kind) > 2 * timing.gave_up_after

    def _calibrate(self, job: Job, kind: Kind) -> None:
        """Time the backends that lack a timing, one by one. The next job takes up what is left."""
        from bml.auto.calibration import calibrate

        names = list(self._candidates())
        if len(names) < 2 or not any(self._lacks_timing(name, kind) for name in names):
            return
        # Compile the default here, where the work is not lost if the budget runs out.
        if DEFAULT in names and not self._open(DEFAULT):
            names.remove(DEFAULT)
        began = monotonic()
        with self.cache.sole_timer(self._budget(kind)) as alone:
            self._spent[kind] += monotonic() - began
            for name in names if alone else []:
                budget, began = self._budget(kind), monotonic()
                if budget > _LEAST_BUDGET / 4 and self._lacks_timing(name, kind):
                    rates = [timing.rate for timing in self.cache.timings().get(kind, {}).values()]
                    seconds = min(budget / 3, _LONGEST_TRIAL)
                    self.cache.add([calibrate(name, job, seconds, budget, max(rates, default=0))])
                    self._spent[kind] += monotonic() - began

    def _explain(self, ranked: list[Timing], kind: Kind) -> str:
        best, by_rate = ranked[0], sorted(ranked, key=lambda timing: -timing.rate)
        where = f"at L = {best.kind.size}" + ("" if best.kind == kind else " on a similar job")
        rates = ", ".join(f"{timing.backend} {timing.rate:.2g}" for timing in by_rate)
        if best is not by_rate[0]:
            verdict = f"the job is too short to repay starting {by_rate[0].backend}; measured"
        else:
            verdict = "the fastest measured" if len(ranked) > 1 else "the only one measured"
        return f"{verdict} here {where} ({rates} cell updates/s){self._note_on_default()}"

    def _explain_unmeasured(self, name: str) -> str:
        role = "the default" if name == DEFAULT else "the first backend that runs here"
        return f"{role}, as none has been timed on a job like this{self._note_on_default()}"

    def _note_on_default(self) -> str:
        if self._is_allowed(DEFAULT):
            return ""
        wrong = f"backend '{DEFAULT}' gave a wrong result in `bml bench`"
        return f"; {self._refused.get(DEFAULT, wrong)}"


def _assumed_rate(kind: Kind) -> float:
    """A guess at the default's speed, for want of a timing. It errs towards not calibrating."""
    one_core = min(3e11, 1e9 * kind.size) * (max(1, kind.size / 1024) if kind.relaxing else 1)
    return one_core * kind.threads
