"""The parts of benchmarks/ that a wheel does not hold."""

import json
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import bml
from benchmarks import publish, targets
from benchmarks.rivals import Yardstick
from benchmarks.textbook import TextbookBackend
from benchmarks.yardsticks import Program
from bml.backend.checking.self_test import run_self_test
from bml.bench.checking import digest
from bml.model.noise import noise_keys, threshold
from bml_backends.numba_cpu.simd import HAS_AVX2
from tests.bench.samples import BRIEF, made_up

ROOT = Path(__file__).parents[2]


def run_pytest(*arguments):
    command = [sys.executable, "-m", "pytest", "-p", "no:cacheprovider", *map(str, arguments)]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_baseline_agrees_with_the_spec():
    run_self_test(TextbookBackend())


@pytest.mark.parametrize("name", ["yardstick", "wave"])
def test_the_yardstick_computes_the_model(name):
    yardstick = Yardstick(name)
    if problem := yardstick.start(1, timeout=60).problem:
        pytest.skip(problem)
    assert yardstick.prepare("measured", 512, 1, BRIEF, timeout=60) is None
    plan = yardstick.prepare("bare", 512, 1, BRIEF, timeout=60)
    run = bml.simulate(bml.random_lattice(512, 0.35), plan.steps, every=None, backend="numpy")
    assert plan.digest == digest(run.lattice)
    assert yardstick.time(timeout=60).seconds > 0
    yardstick.close()


@pytest.mark.skipif(not HAS_AVX2, reason="skip.c needs AVX2")
@pytest.mark.parametrize("chance", [1e-4, 0.1])
def test_the_yardstick_for_noise_computes_the_model(chance):
    if problem := Yardstick("wave").start(1, timeout=60).problem:
        pytest.skip(problem)
    lattice, key = bml.random_lattice(512, 0.15), noise_keys(0, np.array([0]))[0].tolist()
    with closing(Program("skip", 512)) as program:
        end, _ = program.advance(lattice, 16, threshold(chance), *key)
    run = bml.simulate(lattice, 16, every=None, skip=chance, backend="numpy")
    np.testing.assert_array_equal(end, run.lattice)


def test_the_yardstick_says_when_there_is_no_compiler(monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: None)
    assert "needs GCC" in Yardstick("wave").start(1, timeout=60).problem


@pytest.mark.slow
def test_pytest_benchmark_gets_the_raw_samples_and_can_compare(tmp_path, monkeypatch):
    monkeypatch.delenv("PYTEST_XDIST_WORKER", raising=False)  # It turns pytest-benchmark off.
    options = [
        "--benchmark",
        "--quick",
        "-k",
        "bare-L64-numpy-arrays",
        f"--benchmark-storage={tmp_path}",
    ]
    run_pytest(*options, "--benchmark-save=first", "--benchmark-save-data")
    [saved] = tmp_path.glob("*/0001_first.json")
    [case] = json.loads(saved.read_text())["benchmarks"]
    kept = case["extra_info"]
    rates = [kept["plan"]["updates"] / sample["seconds"] for sample in kept["samples"]]
    assert 1e9 / np.array(case["stats"]["data"]) == pytest.approx(rates)
    assert "(0001_first)" in run_pytest(*options, "--benchmark-compare")


@pytest.mark.slow
def test_pytest_benchmark_has_a_rectangle_with_a_large_common_divisor():
    assert "measured-L1024x1056-numba-cpu" in run_pytest("--benchmark", "--quick", "--co", "-q")


@pytest.mark.slow
def test_without_the_flag_no_benchmark_runs():
    summary = run_pytest("benchmarks", "-q").splitlines()[-1]
    assert "skipped" in summary
    assert "passed" not in summary


def test_the_table_for_the_docs_holds_the_medians():
    benchmark = made_up({("a", "bare", 32): 4e9, ("a", "bare", 64): 2.5e11})
    assert publish.markdown(benchmark).endswith("| bare | a | 4.00e9 | 2.50e11 |")


@pytest.mark.parametrize(
    ("bound", "met"),
    [({"at_least": 0.4}, "yes"), ({"at_least": 0.6}, "no"), ({"at_most": 0.4}, "no")],
)
def test_a_target_is_met_only_on_the_right_side_of_its_bound(bound, met):
    target = targets.Target("work", lambda: targets.Figure(0.5, ""), "Y", **bound)
    assert targets._row("name", target)[3:5] == ("0.5 Y", met)
