"""The parts of benchmarks/ that a wheel does not hold."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks import targets
from bml.backend.auto.trial import time_trial
from bml.backend.registry import get_backend
from bml_backends.numba_cpu.simd import HAS_AVX2
from tests.bench.samples import BRIEF, result_of

ROOT = Path(__file__).parents[2]


def run_pytest(*arguments):
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_every_target_describes_its_trials():
    for name, target in targets.TARGETS.items():
        assert set(target) <= {"unit", "least", "most", "run", "against"}, name
        assert "against" in target or target["unit"] in ("s", "B/cell"), name
        for side in target["run"], target["run"] | target.get("against", {}):
            assert targets.trial_of("", side).job.steps > 0


@pytest.mark.skipif(not (HAS_AVX2 and shutil.which("gcc")), reason="needs AVX2 and GCC")
@pytest.mark.parametrize(
    "side", [{"program": "dense"}, {"program": "wave"}, {"program": "skip", "skip": 0.1}]
)
def test_a_yardstick_computes_the_model(side):
    trial = targets.trial_of("", {"by": "yardstick", "size": 512} | side)
    job = replace(trial.job, steps=16)
    [found], [right] = (
        run(get_backend("numpy"), job).observations for run in (trial.run, trial.reference)
    )
    np.testing.assert_array_equal(found.values, right.values)


@pytest.mark.parametrize(
    "side", [{"every": 0}, {"by": "sweep", "instances": 3, "observe": True, "out": True}]
)
def test_a_target_is_checked_and_timed_through_the_public_interface(side):
    trial = targets.trial_of("", {"size": 64, "cycles": 0.25} | side)
    plan, _ = time_trial(trial, BRIEF._replace(patience=1e9), None, get_backend("numba-cpu"))
    assert plan.updates == side.get("instances", 1) * 32 * 64**2


@pytest.mark.parametrize(
    ("bound", "verdict"),
    [({"least": 0.4}, "met"), ({"least": 0.6}, "MISSED"), ({"most": 0.4}, "MISSED")],
)
def test_a_target_is_met_only_on_the_right_side_of_its_bound(monkeypatch, bound, verdict):
    results = [result_of("a", "bare", 8, rate) for rate in (1e9, 2e9)]
    monkeypatch.setattr(targets, "time_trials", lambda *_: (results, []))
    monkeypatch.setitem(targets.TARGETS, "x", {"unit": "Y", "run": {}, "against": {}} | bound)
    assert targets.measure("x").startswith(f"x: 0.5 Y, {verdict} ")


@pytest.mark.slow
def test_pytest_benchmark_gets_the_raw_samples_and_can_compare(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTEST_XDIST_WORKER", raising=False)  # It turns pytest-benchmark off.
    chosen = "bare-L64-numpy-arrays/plain"
    options = ["--benchmark", "--quick", "-k", chosen, f"--benchmark-storage={tmp_path}"]
    run_pytest(*options, "--benchmark-save=first", "--benchmark-save-data")
    [saved] = tmp_path.glob("*/0001_first.json")
    [case] = json.loads(saved.read_text())["benchmarks"]
    kept = case["extra_info"]
    rates = [kept["plan"]["updates"] / sample["seconds"] for sample in kept["samples"]]
    assert 1e9 / np.array(case["stats"]["data"]) == pytest.approx(rates)
    assert "(0001_first)" in run_pytest(*options, "--benchmark-compare")


@pytest.mark.slow
def test_without_the_flag_the_benchmarks_up_to_4096_are_skipped():
    lines = run_pytest("benchmarks", "--quick", "-v")
    for name in "measured-L1024x1056-numba-cpu", "bare-L4096-jax/packed", "Standard-L4096-torch":
        assert f"[{name}] SKIPPED" in lines
    assert "passed" not in lines.splitlines()[-1]
