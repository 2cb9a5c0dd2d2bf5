"""What the program says of a result is true of it."""

import os
import subprocess
import sys

import numpy as np
import pytest

import bml
from tests.sweeps.support import small_sweep

CALLS = {
    "simulate": lambda name, x: bml.simulate([[1, 0]], 2, backend="numpy", **{name: x}),
    "frames": lambda name, x: bml.frames([[1, 0]], 2, backend="numpy", **{name: x}),
    "sweep": lambda name, x: bml.sweep(
        8, 0.1, 1, cycles=0, backend="numpy", **{f"{name}s": [0, x]}
    ),
}


@pytest.mark.parametrize("name", ["skip", "turn"])
@pytest.mark.parametrize("call", CALLS)
def test_a_chance_that_rounding_changes_is_refused(call, name):
    for chance, used in (1e-10, "0"), (1e-9, r"9.313\d+e-10"), (0.9999999999, "1"):
        with pytest.raises(ValueError, match=f'{name} = {chance} would run as {used},.*"sparse"'):
            CALLS[call](name, chance)
    CALLS[call](name, 1e-8)  # 43 / 2**32 is 0.1 % more.
    CALLS[call](name, sum([0.1] * 5) + 0.4999999999999999)


def test_the_sparse_generator_takes_finer_chances(cli):
    line = "run --size 4 --density .3 --steps 4 --skip 1e-12 --backend numpy"
    assert [cli(*line.split(), *more).code for more in ([], ["--noise=sparse"])] == [2, 0]


@pytest.mark.parametrize(
    ("options", "window", "words"),
    [
        ("--steps 10", (0, 10), "from t = 0 to 10"),
        ("--steps 100", (68, 100), "over the last cycle"),
        ("--steps 100 --every 7", (63, 98), "from t = 63 to 98"),
        ("--steps 301 --every log", (268, 300), "from t = 268 to 300"),
    ],
)
def test_a_run_names_the_window_of_its_velocity(cli, options, window, words):
    run = bml.simulate(bml.random_lattice(16, 0.4, instance=1), 301, every=1, backend="numpy")
    (begin, end), cars = window, [run.h_cars, run.v_cars]
    velocity = (run.moves[end] - run.moves[begin]) / sum(cars[t % 2] for t in range(begin, end))
    line = f"run --size 16 --density 0.4 --instance 1 --backend numpy {options}"
    assert f"{velocity:.4f} {words}\n" in cli(*line.split()).out


def test_a_coprime_torus_is_not_told_to_add_lower_densities():
    [both] = bml.critical_density(small_sweep(sizes=[(7, 9)]))["p_free_reason"]
    assert "coprime sides" in both
    one = small_sweep(sizes=[(7, 9)], densities=[0.8, 0.9], h_share=1)
    assert "add lower densities" in bml.critical_density(one)["p_free_reason"][0]


def test_slow_traffic_is_not_reported_as_jammed(cli, tmp_path):
    result = small_sweep(densities=[0.05, 0.25], skips=0.4, out=tmp_path)
    assert not result.summary["jammed"].any()
    assert 0.05 < bml.critical_density(result)["p_c"][0] < 0.25
    report = cli("plot", tmp_path).out
    assert "runs jam" not in report
    for words in "mean velocity falls to 0.5", "24 runs, 0 jammed", "p_c is not the paper's":
        assert words in report


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("sweep --size 8 --density .1 --skip .1 --relax 1e30 --out a", "relax must be at most"),
        ("run --from a.npy --rule overpasses --set share=.5", "saved as uint8, not int64"),
    ],
)
def test_an_error_names_its_own_cause(cli, tmp_path, monkeypatch, line, message):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.array([[0, 5], [1, 2]], np.int64))
    done = cli(*line.split())
    assert (done.code, message in done.err) == (2, True)


@pytest.mark.slow
def test_without_numbas_compiler(tmp_path):
    def command(line):
        words, environment = f"-m bml {line}".split(), os.environ | {"NUMBA_DISABLE_JIT": "1"}
        return subprocess.run(
            [sys.executable, *words],
            cwd=tmp_path,
            env=environment,
            capture_output=True,
            check=False,
        )

    assert (
        b"NUMBA_DISABLE_JIT turns off"
        in command("run --size 8 --density 1 --backend numba-cpu").stderr
    )
    command(
        "sweep --size 8 --density .3 --turn .9 --instances 3 --cycles 1 --backend numpy --out a"
    )
    compiled = bml.sweep(8, 0.3, 3, turns=0.9, cycles=1)
    assert bml.open_sweep(tmp_path / "a").curves().equals(compiled.curves())
