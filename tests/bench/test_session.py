import time
from contextlib import closing
from dataclasses import replace

import pytest

from bml.backend.process import BackendInfo, OutOfTimeError
from bml.bench import session
from bml.bench.advice import recommendation
from bml.bench.prepared import TimedBackend
from bml.bench.results import TimedRun
from bml.bench.session import run_benchmark
from tests.bench import doubles
from tests.bench.samples import BRIEF, plan
from tests.plugins import install_plugins


class Scripted:
    def __init__(self, name, log, digest="same"):
        self.name, self.log, self.digest = name, log, digest

    def start(self, threads, timeout):
        return BackendInfo(self.name)

    def prepare(self, workload, size, threads, effort, timeout):
        return plan(digest=self.digest)

    def time(self, timeout):
        self.log.append(self.name)
        return TimedRun(1e-6, 0, None)

    def close(self):
        self.log.append("closed")


def test_samples_are_interleaved_in_changing_order():
    log = []
    effort = replace(BRIEF, samples=6)
    run_benchmark([Scripted(name, log) for name in "abc"], [("bare", 16)], 1, effort)
    *rounds, last = (tuple(log[first : first + 3]) for first in range(0, len(log), 3))
    assert [sorted(order) for order in rounds] == [["a", "b", "c"]] * 6
    assert len(set(rounds)) > 1
    assert last == ("closed",) * 3


@pytest.mark.parametrize(
    ("digests", "statuses"),
    [("xxy", ["ok", "ok", "disputed"]), ("xy", ["disputed"] * 2), ("x", ["ok"])],
)
def test_backends_must_agree_on_the_last_lattice(digests, statuses):
    implementations = [Scripted(str(k), [], digest) for k, digest in enumerate(digests)]
    results = run_benchmark(implementations, [("bare", 16)], 1, BRIEF).results
    assert [result.status for result in results] == statuses


def test_nothing_is_timed_once_the_limit_has_passed():
    log = []
    benchmark = run_benchmark([Scripted("a", log)], [("bare", 16)], 1, replace(BRIEF, limit=0))
    assert [result.status for result in benchmark.results] == ["skipped"]
    assert log == ["closed"]


class SlowToCompile(Scripted):
    """Its first case takes 100 s on the session's clock, which is the first item of `log`."""

    def prepare(self, workload, size, threads, effort, timeout):
        if timeout < (seconds := 100 * (size == 16)):
            raise OutOfTimeError("no answer")
        self.log[0] += seconds
        return replace(plan(), compile_seconds=seconds)


def test_compiling_counts_towards_no_limit(monkeypatch):
    log, effort = [0], replace(BRIEF, timeout=20, limit=50)
    monkeypatch.setattr(session, "monotonic", lambda: log[0])
    found = run_benchmark([SlowToCompile("a", log)], [("bare", 16), ("bare", 32)], 1, effort)
    assert [result.status for result in found.results] == ["ok", "ok"]


@pytest.mark.parametrize("method", ["start", "prepare"])
def test_a_backend_that_hangs_is_asked_once_and_leaves_no_recommendation(method):
    def hang(*_):
        asked.append(method)
        raise OutOfTimeError("no answer within 600 s")

    asked, stuck = [], Scripted("b", [])
    setattr(stuck, method, hang)
    found = run_benchmark([Scripted("a", []), stuck], [("bare", 16), ("bare", 32)], 1, BRIEF)
    assert asked == [method]
    assert recommendation(found) == [
        "Nothing is recommended for 2 of the cases, because a backend that could be the fastest "
        "was not timed there (b: no answer within 600 s)."
    ]


def busy_share_of_jax(backend):
    import jax

    square, x = jax.jit(lambda x: x @ x), jax.numpy.ones((1500, 1500))
    square(x).block_until_ready()
    began, cpu_began = time.perf_counter(), time.process_time()
    square(x).block_until_ready()
    return (time.process_time() - cpu_began) / (time.perf_counter() - began)


@pytest.mark.slow
def test_jax_is_held_to_the_threads():
    pytest.importorskip("jax")
    with closing(TimedBackend("jax:cpu")) as process:
        process.start(1, timeout=120)
        assert process.call(120, busy_share_of_jax) < 1.5


@pytest.mark.slow
def test_each_kind_of_trouble_is_a_row_and_the_rest_goes_on(monkeypatch, tmp_path):
    plugins = {
        "crashes": doubles.Crashes,
        "hungry": doubles.RunsOutOfMemory,
        "miscounts": doubles.Miscounts,
        "emulated": doubles.Emulated,
        "broken": doubles.FailsSelfTest,
    }
    install_plugins(monkeypatch, tmp_path, plugins)
    cases = [("bare", doubles.TROUBLE), ("bare", 64)]
    benchmark = run_benchmark([*map(TimedBackend, plugins)], cases, 1, BRIEF)

    assert [(r.backend, r.status, r.problem) for r in benchmark.results[:2]] == [
        ("crashes", "failed", "its process died (exit status 7): last words"),
        ("hungry", "failed", "out of memory."),
    ]
    assert benchmark.results[2].status == "wrong"
    assert "d_perp differs from the spec at L = 48 (at step 0" in benchmark.results[2].problem
    assert [(r.status, len(r.samples)) for r in benchmark.results[3:]] == [("ok", 3)] * 3
    emulated, broken = benchmark.entrants[3:]
    assert "never timed" in emulated.problem
    assert "failed its self-test" in broken.problem


@pytest.mark.slow
def test_a_backend_that_hangs_is_ended(monkeypatch, tmp_path):
    install_plugins(monkeypatch, tmp_path, {"hangs": doubles.Hangs})
    process = TimedBackend("hangs")
    process.start(1, timeout=120)
    with pytest.raises(OutOfTimeError):
        process.prepare("bare", doubles.TROUBLE, 1, BRIEF, timeout=0.2)
