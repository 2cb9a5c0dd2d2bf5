import json
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import bml
from bml.files import checkpoints
from bml.runs.pacing import Pacer

START = ["--size", 24, "--density", 0.36, "--start-time", 1, "--backend", "numpy", "--json"]
FILES = ["--save", "end.npz", "--series", "s.csv"]


@pytest.fixture(autouse=True)
def _short_calls_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Pacer, "start_call", lambda self: 14)


def interrupt_every(monkeypatch, calls, how=lambda: signal.raise_signal(signal.SIGTERM)):
    def end_call(pacer, steps):
        pacer.calls = getattr(pacer, "calls", 0) + 1
        if pacer.calls == calls:
            how()

    monkeypatch.setattr(Pacer, "end_call", end_call)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("every", [1, 2, 31, "log"])
@pytest.mark.parametrize("density", [0.1, 0.36, 0.6])
def test_a_run_stopped_again_and_again_ends_as_an_unbroken_one(
    cli, tmp_path, monkeypatch, every, density
):
    line = ["run", *START, *FILES, "--steps", 301, "--every", every]
    line[line.index(0.36)] = density
    unbroken, files = cli(*line).out, contents(tmp_path)
    for path in tmp_path.iterdir():
        path.unlink()
    expected = bml.simulate(bml.random_lattice(24, density), 301, start_time=1, backend="numpy")
    interrupt_every(monkeypatch, 1)
    stops = 0
    while (done := cli(*line)).code == 130:
        stops += 1
        assert set(contents(tmp_path)) == {"end.partial.npz", "s.partial.csv"}
    assert stops > 2
    assert done.out == unbroken
    assert contents(tmp_path).keys() == files.keys()
    assert contents(tmp_path)["s.csv"] == files["s.csv"]
    assert np.array_equal(bml.load_lattice("end.npz"), expected.lattice)


@pytest.mark.parametrize(
    ("noise", "period"),
    [
        ([], 18),
        (["--skip", 0.1, "--seed", 3], None),
        (["--inflow", 0.4], None),
        (["--skip", 0.01, "--noise", "sparse"], None),
        (["--rule", "nagel-schreckenberg", "--backend", "numpy"], None),
    ],
)
def test_the_period_and_the_noise_survive_stopping(cli, monkeypatch, noise, period):
    line = ["run", "--size", "5x8", "--density", 0.4, "--steps", 400, "--json", *noise]
    unbroken = json.loads(cli(*line).out)
    assert unbroken["period"] == period
    interrupt_every(monkeypatch, 2)
    while (done := cli(*line, *FILES)).code == 130:
        pass
    assert json.loads(done.out) | {"files": []} == unbroken


def test_the_partial_files_hold_the_run_as_far_as_it_got(cli, monkeypatch):
    expected = bml.simulate(bml.random_lattice(24, 0.36), 42, start_time=1, backend="numpy")
    interrupt_every(monkeypatch, 3)
    stopped = cli("run", *START, *FILES, "--steps", 1000)
    assert (stopped.code, stopped.out) == (130, "")
    assert "t = 43 of 1,001" in stopped.err
    assert "same command" in stopped.err
    lattice, time = bml.load_lattice("end.partial.npz", return_time=True)
    assert (lattice.tolist(), time) == (expected.lattice.tolist(), 43)
    assert pd.read_csv("s.partial.csv")["moves"].tolist() == expected.moves.tolist()


def test_a_run_that_dies_resumes_from_its_last_checkpoint(cli, monkeypatch):
    def die():
        raise MemoryError

    monkeypatch.setattr(checkpoints, "SECONDS_APART", 0)
    monkeypatch.setattr(checkpoints, "_WORK_PER_SAVE", 0)
    line = ["run", *START, "--series", "s.csv", "--steps", 100]
    with monkeypatch.context() as patch:
        interrupt_every(patch, 3, die)
        assert cli(*line).code == 1
    resumed = cli(*line)
    assert "Resuming at t = 29" in resumed.err
    assert json.loads(resumed.out)["time"] == 101


@pytest.mark.parametrize("other", [["--steps", 999], ["--steps", 1000, "--seed", 1]])
def test_another_run_neither_uses_nor_replaces_a_checkpoint(cli, tmp_path, monkeypatch, other):
    with monkeypatch.context() as patch:
        interrupt_every(patch, 1)
        cli("run", *START, *FILES, "--steps", 1000)
    before = contents(tmp_path)
    refused = cli("run", *START, *FILES, *other)
    assert (refused.code, contents(tmp_path)) == (2, before)
    assert "end.partial.npz" in refused.err
    assert "Resuming" not in cli("run", *START, *FILES, *other, "--overwrite").err
    assert set(contents(tmp_path)) == {"end.npz", "s.csv"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(("save", "left"), [("--save end.npz", {"end.partial.npz"}), ("", set())])
def test_ctrl_c_stops_an_endless_run_without_a_traceback(tmp_path, save, left):
    script = """
import os, signal, bml.cli, bml.runs.pacing
signal.signal(signal.SIGINT, signal.default_int_handler)
bml.runs.pacing.Pacer.end_call = lambda *_: os.kill(os.getpid(), signal.SIGINT)
bml.cli.launch()
"""
    arguments = f"run --size 256 --density 0.34 --cycles 1e9 --backend numpy {save}".split()
    result = subprocess.run([sys.executable, "-c", script, *arguments], capture_output=True)
    assert result.returncode == 130
    assert b"Traceback" not in result.stderr
    assert set(contents(tmp_path)) == left


def test_a_rule_that_settled_before_a_checkpoint_keeps_its_time(cli, monkeypatch):
    line = ["run", "--size", 12, "--density", 0.1, "--steps", 301, "--json", "--backend", "numpy"]
    line += ["--rule", "slow-to-start", "--set", "chance=0.3"]
    unbroken = json.loads(cli(*line).out)
    assert (unbroken["outcome"], 0 < unbroken["settled_at"] < 250) == ("free-flow", True)
    interrupt_every(monkeypatch, 2)
    while (done := cli(*line, *FILES)).code == 130:
        pass
    assert json.loads(done.out) | {"files": []} == unbroken
