"""Compares the speed of NumPy, Numba, JAX and CuPy at equal levels of optimisation.

The levels are "plain" (one byte a cell), "packed" (the generated bit-packed kernel) and "tuned"
(what a sweep of the standard model uses).
"""

import random
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import lru_cache
from importlib import import_module, resources
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np

from bml import rules
from bml._util.arrays import Cells
from bml._util.checks import Size
from bml.backend.checking.case import LATTICE, Case, Observation
from bml.backend.contract import Backend, BackendError, Start
from bml.backend.environment import current_environment
from bml.backend.process import BackendInfo, BackendProcess, WrongResultError
from bml.backend.registry import SPEC, check_case
from bml.bench.checking import as_wrong_result, digest, require_equal
from bml.bench.memory import peak_memory, reset_peak_memory
from bml.bench.results import Benchmark, FrameworkRow, Level
from bml.bench.session import COMPILE_TIMEOUT
from bml.bench.workloads import Effort
from bml.model.model import Model, checked_model, size_argument
from bml.model.random_start import Recipe
from bml.model.rule import Rule


class Framework(NamedTuple):
    name: str
    plain: str
    """The name of the framework's module in bml.bench.plain."""
    package: str = ""
    """The folder of the framework's backend in bml_backends."""
    only_tuned: tuple[str, ...] = ()
    """Prefixes of the files and folders in `package` left out of the line count of "packed"."""


FRAMEWORKS = {
    "numpy": Framework("NumPy", "in_numpy"),
    "numba-cpu": Framework(
        "Numba", "in_numba", "numba_cpu", ("dense", "sparse", "batch", "conv", "prog")
    ),
    "jax": Framework("JAX", "in_jax", "jax_jit"),
    "numba-cuda": Framework("Numba CUDA", "in_numba_cuda", "numba_cuda"),
    "cupy": Framework("CuPy", "in_cupy", "cupy_raw", ("pipeline", "summary")),
}
SIZES = 256, 1024, 4096
PACKED_RULES = rules.Standard(), rules.FaultyLights(0.2), rules.NagelSchreckenberg(5, 0.3)

_DENSITY = 0.33
_CHECKED_STEPS = 18


class Entry(NamedTuple):
    backend: str
    level: Level
    model: Model


def entries(backends: Sequence[str], size: Size, own_rules: Sequence[Rule] = ()) -> Iterator[Entry]:
    """Yield each backend, level and model to time at one size. `own_rules` replace the defaults."""
    for backend in backends:
        if not own_rules:
            yield Entry(backend, "plain", checked_model(size))
        for rule in own_rules or PACKED_RULES * (backend != SPEC):
            level: Level = "plain" if backend == SPEC else "packed"
            yield Entry(backend, level, checked_model(size, {"rule": rule}))
        if not own_rules:
            yield Entry(backend, "tuned", checked_model(size))


def compare_frameworks(
    backends: Sequence[str],
    sizes: Sequence[Size],
    threads: int,
    effort: Effort,
    own_rules: Sequence[Rule] = (),
    progress: Callable[[float, float], object] = lambda done, total: None,
) -> Benchmark:
    """Time each backend at each level and size, in its own process, interleaving the samples."""
    date, rows = datetime.now(UTC).isoformat(timespec="seconds"), []
    with ExitStack() as stack:
        processes = {name: stack.enter_context(closing(BackendProcess(name))) for name in backends}
        entrants = [_started(process, threads) for process in processes.values()]
        running = [entrant.name for entrant in entrants if not entrant.problem]
        for done, size in enumerate(sizes):
            timers = [
                _Timer(processes[x.backend], x, threads) for x in entries(running, size, own_rules)
            ]
            for number, timer in enumerate(timers):
                progress(done + number / len(timers), len(sizes))
                timer.attempt(timer.prepare, effort)
            for number in range(effort.samples):
                for timer in random.Random(number).sample(timers, len(timers)):
                    timer.attempt(timer.sample, effort)
            rows += [timer.row for timer in timers]
    return Benchmark(date, current_environment(), threads, entrants, [], rows)


def _started(process: BackendProcess, threads: int) -> BackendInfo:
    try:
        return process.start(threads, COMPILE_TIMEOUT)
    except BackendError as error:
        return BackendInfo(process.name, problem=str(error))


class _Timer:
    """Times one `Entry`: checks its result, chooses the steps for a sample, and takes samples."""

    def __init__(self, process: BackendProcess, entry: Entry, threads: int) -> None:
        self._process, self._entry, self._threads = process, entry, threads
        self._last_lattice = ""
        framework, model = FRAMEWORKS[entry.backend.partition(":")[0]], entry.model
        name = model.rule.name if model.rule else ""
        is_usual = not model.rule or model.rule.runnable.rule in PACKED_RULES
        rule, lines = name if is_usual else repr(model.rule), _lines(framework, entry)
        self.row = FrameworkRow(
            framework.name, entry.backend, entry.level, rule, size_argument(model), lines
        )

    def attempt(self, action: Callable[[Effort], None], effort: Effort) -> None:
        try:
            if self.row.status == "ok":
                action(effort)
        except BackendError as error:
            self.row.status = "wrong" if isinstance(error, WrongResultError) else "failed"
            self.row.problem = str(error)

    def prepare(self, effort: Effort) -> None:
        first, again = (self._run(_CHECKED_STEPS, COMPILE_TIMEOUT) for _ in range(2))
        self._process.call(COMPILE_TIMEOUT, _check, self._entry, self._threads)
        self.row.compile_seconds = max(0.0, first.all_seconds - again.all_seconds)
        self.row.steps = _CHECKED_STEPS
        while again.seconds < effort.sample_seconds:
            growth = min(64, 1.5 * effort.sample_seconds / again.seconds)
            self.row.steps = 16 * int(self.row.steps * growth / 16 + 1)
            again = self._run(self.row.steps, COMPILE_TIMEOUT)
        self._last_lattice = again.digest

    def sample(self, effort: Effort) -> None:
        run = self._run(self.row.steps, effort.timeout)
        require_equal("two runs ended in different lattices", run.digest, self._last_lattice)
        self.row.rates.append(self._entry.model.cells * self.row.steps / run.seconds)
        self.row.rate = float(np.median(self.row.rates))
        self.row.peak_bytes = max(self.row.peak_bytes, run.peak_bytes)

    def _run(self, steps: int, timeout: float) -> "_Stepped":
        return self._process.call(timeout, _step, self._entry, steps, self._threads)


class _Stepped(NamedTuple):
    seconds: float
    all_seconds: float
    """The time including loading and fetching the lattice, when a backend may also compile."""
    digest: str
    peak_bytes: int


def _step(backend: Backend, entry: Entry, steps: int, threads: int) -> _Stepped:
    _start(entry.model)  # Drawing it is not timed.
    reset_peak_memory()
    began = perf_counter()
    last, seconds = _last_lattice(backend, entry, steps, threads)
    return _Stepped(seconds, perf_counter() - began, digest(last), peak_memory())


def _last_lattice(backend: Backend, entry: Entry, steps: int, threads: int) -> tuple[Cells, float]:
    """Return the lattice after `steps`, and the seconds that the steps alone took."""
    start = _start(entry.model)
    if entry.level == "plain" and not entry.model.rule:
        plain = import_module(
            f"bml.bench.plain.{FRAMEWORKS[entry.backend.partition(':')[0]].plain}"
        )
        cells, loaded = plain.load(start.lattices()[0]), perf_counter()
        cells, stepped = plain.advance(cells, steps), perf_counter()
        last = plain.fetch(cells)
    else:
        batch, loaded = backend.start_batch(start, threads)[0], perf_counter()
        _, stepped = batch.record_at(np.array([steps])), perf_counter()
        last = batch.lattices()[0]
    return last, stepped - loaded


@lru_cache(maxsize=4)
def _start(model: Model) -> Start:
    start = Start(model, 0, Recipe(_DENSITY), np.arange(1))
    return replace(start, source=start.lattices())


@dataclass(frozen=True, kw_only=True)
class _TimedCase(Case):
    """The case that steps a lattice with the very code that an `Entry` times."""

    entry: Entry

    @property
    def steps(self) -> int:
        return _CHECKED_STEPS

    def observe(self, backend: Backend) -> Iterator[Observation]:
        last, _ = _last_lattice(backend, self.entry, self.steps, self.threads)
        yield Observation(LATTICE, np.array([self.steps]), last[np.newaxis])

    def expected(self, standard: Backend) -> Iterator[Observation]:
        return replace(self, entry=self.entry._replace(level="tuned")).observe(standard)


def _check(backend: Backend, entry: Entry, threads: int) -> None:
    with as_wrong_result():
        check_case(backend, _TimedCase(lattices=_start(entry.model), threads=threads, entry=entry))


def _lines(framework: Framework, entry: Entry) -> int:
    """Count the non-blank lines of the source files that implement `entry` in this framework."""
    home = Path(str(resources.files("bml")))
    if entry.level == "plain" and not entry.model.rule:
        files = [home / f"bench/plain/{framework.plain}.py"]
    elif not framework.package:
        files = [home / "model/spec.py", home / "backend/numpy_backend.py"]
    else:
        folder = Path(str(resources.files("bml_backends")), framework.package)
        left_out = framework.only_tuned * (entry.level == "packed")
        files = [*folder.rglob("*.py"), *folder.glob("*.cu")]
        files = [x for x in files if not x.relative_to(folder).parts[0].startswith(left_out)]
    return sum(bool(line.strip()) for file in files for line in file.read_bytes().splitlines())
