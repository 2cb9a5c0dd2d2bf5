import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import bml
from bml import auto
from bml.auto import Job, calibration, choose_backend, estimate_seconds, learn_from
from bml.auto.cache import Cache, Timing
from bml.auto.chooser import Chooser
from bml.auto.kind import Kind
from bml.bench.trial import run_trial
from tests.bench import doubles
from tests.bench.samples import made_up
from tests.plugins import install_plugins

DEFAULT = "usual"
SMALL = Job(64, instances=1, steps=100, every=2, threads=1, density=0.35)
HUGE = Job(64, instances=10**9, steps=1000, every=2, threads=1, density=0.35)
OTHER_IS_FASTER = {(DEFAULT, "measured", 64): 1e9, ("other", "measured", 64): 2e9}


@pytest.fixture
def folder(monkeypatch, tmp_path):
    monkeypatch.setenv("BML_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "timings"


@pytest.fixture
def install(monkeypatch, tmp_path, folder):
    """Stand-ins take the place of every backend but the spec, the default among them."""
    monkeypatch.setattr("bml.auto.chooser.DEFAULT", DEFAULT)

    def install(default=doubles.Honest, version="1.0", **others):
        backends = {DEFAULT: default, **others}
        install_plugins(monkeypatch, tmp_path / version, backends, alone=True, version=version)

    return install


@pytest.fixture
def calibrations(monkeypatch):
    """Replaces timing by set rates, and lists the (backend, timeout) that were asked for."""
    asked = []

    def calibrate(name, job, seconds, timeout, to_beat=0):
        asked.append((name, timeout))
        time.sleep(0.01)
        return Timing(name, Kind.of(job), {DEFAULT: 1e9, "other": 2e9}.get(name, 1e8), "CPU")

    monkeypatch.setattr(calibration, "calibrate", calibrate)
    return asked


def pick(job=SMALL):
    return choose_backend("auto", job).name


def pick_in_a_new_process(folder, job=SMALL):
    return Chooser(Cache(folder)).choose(job).name


def test_calibration_finds_the_faster_plug_in_at_each_size(install, monkeypatch):
    install(default=doubles.Steady, other=doubles.GoodWhenLarge)
    monkeypatch.setattr("bml.auto.chooser.backend_names", lambda: [DEFAULT, "other"])
    assert pick(HUGE) == DEFAULT
    choice = choose_backend("auto", replace(HUGE, size=256))
    assert choice.name == "other"
    assert choice.reason.startswith("the fastest measured here at L = 256 (other ")


def test_a_small_job_takes_the_default_and_touches_nothing_else(install, folder, calibrations):
    install(other=doubles.Honest)
    choice = choose_backend("auto", SMALL)
    assert (choice.name, calibrations) == (DEFAULT, [])
    assert choice.reason.startswith("the default")
    assert list(bml.registry._opened) == [DEFAULT]
    assert not folder.exists()


def test_auto_does_not_load_the_timing_machinery():
    code = "import sys, bml.auto; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"bml.bench.process", "bml.bench.environment", "filelock", "numba"}


@pytest.mark.parametrize("density", [None, 0.1, 0.35, 0.6])
def test_a_small_run_until_settled_is_not_taken_for_a_big_job(install, calibrations, density):
    install(other=doubles.Honest)
    assert pick(replace(SMALL, steps=10**15, density=density)) == DEFAULT
    assert calibrations == []


def test_calibration_happens_once_for_all_threads_and_processes(install, folder, calibrations):
    install(other=doubles.Honest)
    choosers = [Chooser(Cache(folder)) for _ in range(2)] * 3
    with ThreadPoolExecutor(len(choosers)) as pool:
        assert set(pool.map(lambda chooser: chooser.choose(HUGE).name, choosers)) == {"other"}
    assert pick_in_a_new_process(folder, HUGE) == "other"
    assert [name for name, _ in calibrations] == [DEFAULT, "other", "numpy"]


def test_calibration_keeps_to_a_twentieth_of_the_job(install, calibrations):
    install(other=doubles.Honest)
    job = replace(HUGE, instances=10**5)
    auto._chooser(auto.cache_dir()).cache.add([Timing(DEFAULT, Kind.of(job), 1e9, "CPU")])
    pick(job)
    seconds = 64**2 * 10**5 * 1000 / 1e9
    [(_, for_other), (_, for_spec)] = calibrations
    assert for_other == pytest.approx(seconds / 20, rel=0.05)
    assert for_spec < seconds / 2 / 20


def test_many_small_jobs_add_up_to_repay_calibration(install, calibrations):
    install(other=doubles.Honest)
    picks = [pick(replace(HUGE, instances=10**4)) for _ in range(100)]
    assert (picks[0], picks[-1]) == (DEFAULT, "other")


def test_a_backend_that_overruns_is_given_up_on(install):
    install(hangs=doubles.Hangs)
    job = replace(HUGE, size=doubles.TROUBLE)
    timing = calibration.calibrate("hangs", job, seconds=0.1, timeout=0.6)
    assert (timing.rate, timing.gave_up_after) == (0, 0.6)


@pytest.mark.parametrize(("gave_up_after", "expected"), [(5.0, "other"), (50.0, DEFAULT)])
def test_a_slow_starter_gets_another_chance_from_a_bigger_budget(
    install, folder, calibrations, gave_up_after, expected
):
    install(other=doubles.Honest)
    Cache(folder).add([Timing("other", Kind.of(HUGE), gave_up_after=gave_up_after)])
    assert pick(HUGE) == expected


@pytest.mark.parametrize("backend", [doubles.Emulated, doubles.FailsSelfTest, doubles.Crashes])
def test_calibration_gives_no_rate_to_the_unfit(install, backend):
    install(other=backend)
    timing = calibration.calibrate("other", replace(HUGE, size=doubles.TROUBLE), 0.1, timeout=120)
    assert (timing.rate, timing.gave_up_after) == (0, None)


def test_a_slow_backend_is_not_tried_at_a_size_that_it_cannot_afford(monkeypatch):
    sizes, load = set(), doubles.Steady.load
    monkeypatch.setattr(
        doubles.Steady, "load", lambda *args: sizes.add(args[1].shape[-1]) or load(*args)
    )
    worker = calibration.Worker()
    worker.backend = doubles.Steady()
    assert 0 < calibration._measure(worker, replace(HUGE, size=8192), 0.1, 0) <= 1e8
    assert sizes == {256}


def test_benchmark_results_decide_by_size_and_workload(install):
    install(other=doubles.Honest)
    rates = {(DEFAULT, w, size): 2e9 for w in ("bare", "measured") for size in (64, 1024)}
    rates |= {("other", *key[1:]): 1e9 for key in rates} | {("other", "bare", 1024): 3e9}
    learn_from(made_up(rates))
    picks = [
        pick(replace(SMALL, size=size, every=every)) for size in (50, 900) for every in (2, None)
    ]
    assert picks == [DEFAULT, DEFAULT, DEFAULT, "other"]


def test_a_winner_is_not_lost_where_it_had_no_time_to_start(install, folder):
    install(other=doubles.Honest)
    learn_from(made_up(OTHER_IS_FASTER))
    job = replace(SMALL, size=100)
    kind = Kind.of(job)
    timed = [Timing(DEFAULT, kind, 1e9, "CPU"), Timing("numpy", kind, 1e8, "CPU")]
    Cache(folder).add([*timed, Timing("other", kind, gave_up_after=2.0)])
    assert pick_in_a_new_process(folder, job) == "other"
    Cache(folder).add([Timing("other", kind)])  # It failed outright at this size.
    assert pick_in_a_new_process(folder, job) == DEFAULT


def test_a_backend_timed_alone_has_not_beaten_the_default(install):
    install()
    learn_from(made_up({("numpy", "measured", 64): 1e8}))
    assert pick() == DEFAULT


def test_a_short_job_does_not_pay_for_a_slow_start(install):
    install(other=doubles.Honest)
    benchmark = made_up(OTHER_IS_FASTER)
    benchmark.entrants[1] = replace(benchmark.entrants[1], start_seconds=1.0)
    learn_from(benchmark)
    choice = choose_backend("auto", SMALL)
    assert choice.name == DEFAULT
    assert "too short to repay starting other" in choice.reason
    assert pick(replace(SMALL, size=128, steps=200_000)) == "other"


@pytest.mark.parametrize("backend", [doubles.FailsSelfTest, doubles.Emulated, doubles.Unavailable])
def test_the_fastest_on_record_is_not_picked_if_unfit(install, backend):
    install(other=backend)
    learn_from(made_up(OTHER_IS_FASTER))
    assert pick() == DEFAULT


def test_a_backend_that_was_wrong_at_any_size_is_not_picked(install):
    install(other=doubles.Honest)
    learn_from(made_up(OTHER_IS_FASTER | {("other", "bare", 4096): "wrong"}))
    assert pick() == DEFAULT


def test_without_the_default_it_says_why(install):
    install(default=doubles.FailsSelfTest, broken=doubles.Unavailable, other=doubles.Honest)
    run = bml.simulate(bml.random_lattice(8, 0.2), 4)
    assert run.backend == "other"
    assert f"backend '{DEFAULT}' cannot run here: it failed its self-test" in run.backend_reason


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: "",
        lambda text: text[:-9],
        lambda text: "\xff\x00",
        lambda text: "[" * 100_000,
        lambda text: '{"rate": 1}',
        lambda text: text.replace("2000000000.0", "Infinity"),
        lambda text: text.replace("2000000000.0", '"fast"'),
        lambda text: text.replace('"size": 64', '"size": 0'),
        lambda text: text.replace('"other"', '"uninstalled"'),
        lambda text: text.replace('"CPU"', '"a card since removed"'),
        lambda text: json.dumps([row | {"date": 1.0} for row in json.loads(text)]),
    ],
)
def test_a_corrupt_or_stale_cache_is_ignored_and_then_mended(install, folder, spoil):
    install(other=doubles.Honest)
    learn_from(made_up(OTHER_IS_FASTER))
    [file] = folder.glob("*.json")
    file.write_bytes(spoil(file.read_text()).encode("latin-1"))
    assert pick_in_a_new_process(folder) == DEFAULT
    learn_from(made_up(OTHER_IS_FASTER))
    assert pick_in_a_new_process(folder) == "other"


def test_timings_belong_to_one_set_of_versions_and_devices(install, folder, monkeypatch):
    install(other=doubles.Honest)
    learn_from(made_up(OTHER_IS_FASTER))
    with monkeypatch.context() as patch:
        patch.setenv("CUDA_VISIBLE_DEVICES", "7")
        assert pick_in_a_new_process(folder) == DEFAULT
    assert pick_in_a_new_process(folder) == "other"
    install(other=doubles.Honest, version="2.0")
    assert pick_in_a_new_process(folder) == DEFAULT


def test_an_unwritable_cache_still_serves_this_process(install, folder, calibrations):
    install(other=doubles.Honest)
    folder.parent.write_text("a file stops even root from making the folder")
    assert [pick(HUGE), pick(HUGE)] == ["other", "other"]
    assert len(calibrations) == 3


def test_an_estimate_allows_for_settling_and_times_the_backend_once(install, calibrations):
    install()
    job = Job(1024, instances=10, steps=2048, every=2, threads=1, density=0.25)
    assert estimate_seconds(DEFAULT, job) == pytest.approx(10 * 1024**2 * 2048 / 1e9)
    long = replace(job, steps=10**6)
    dilute, dense = (estimate_seconds(DEFAULT, replace(long, density=p)) for p in (0.05, 0.25))
    assert dilute < dense == pytest.approx(estimate_seconds(DEFAULT, replace(long, steps=10**7)))
    assert len(calibrations) == 2


@pytest.mark.parametrize("size", [32, 128])
@pytest.mark.parametrize("density", [0.05, 0.25, 0.35, 0.5])
def test_the_likely_work_is_within_a_factor_of_two_of_the_real_work(size, density):
    job = Job(size, instances=100, steps=100 * 2 * size, every=2, threads=1, density=density)
    real = run_trial(bml.registry.get_backend("numba-cpu"), job).updates
    assert real / 2 < job.likely_updates < real * 2
