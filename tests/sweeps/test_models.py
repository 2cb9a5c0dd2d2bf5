"""Sweeps over rectangles and noise."""

import json
from pathlib import Path

import numpy as np
import pytest

import bml
from tests.conformance.broken import Correct
from tests.plugins import install_plugins
from tests.sweeps.support import assert_same, small_sweep, use_batches_of

GRID = {"sizes": [6, (4, 9)], "skips": [0, 0.2], "turns": [0, 0.1], "h_share": 0.3, "exact": True}
GRID |= {"instances": 5, "densities": 0.45, "seed": 9}


class IgnoresNoise(Correct):
    def supports_model(self, model):
        return True


def test_each_instance_is_the_run_with_its_seed_and_number():
    for point in small_sweep(**GRID, backend="numba-cpu").points():
        shape, which = (point.rows, point.columns), {"seed": point.seed, "instance": 3}
        start = bml.random_lattice(shape, 0.45, h_share=point.h_share, exact=point.exact, **which)
        noise = {"skip": point.skip, "turn": point.turn, **which}
        run = bml.simulate(start, cycles=6, density=0.45, backend="numpy", **noise)
        row = point.isel(instance=3)
        assert (row["outcome"], row["final_velocity"]) == (run.outcome, run.final_velocity)
        later = slice(-1, None) if run.settled_at is not None else run.t > run.time / 2
        assert row["late_D_perp"] == pytest.approx(run.D_perp[later].mean())
        assert row["late_D_parallel"] == pytest.approx(run.D_parallel[later].mean())
        if run.settled_at is None:
            assert row["late_velocity"] == pytest.approx(run.velocity[later].mean())


def test_noise_depends_on_no_backend_batch_or_worker(tmp_path, monkeypatch):
    expected = small_sweep(**GRID, backend="numba-cpu", workers=1)
    use_batches_of(monkeypatch, 2)
    small_sweep(**GRID | {"instances": 3}, out=tmp_path, workers=3)
    assert_same(small_sweep(**GRID, out=tmp_path), expected)
    assert (tmp_path / "L4x9_p0.45_skip0.2_turn0.1.nc").exists()
    assert bml.open_sweep(tmp_path).point((4, 9), 0.45, skip=0.2).turn == 0
    with pytest.raises(ValueError, match=r"seed=9 \(not 1\)"):
        small_sweep(**GRID | {"seed": 1}, out=tmp_path)


def test_a_tuple_of_sizes_is_still_two_squares_and_a_square_pair_is_its_side():
    assert small_sweep(sizes=(4, 6), instances=1).summary["rows"].tolist() == [4, 4, 6, 6]
    assert_same(small_sweep(sizes=[(8, 8), 8]), small_sweep())
    assert np.array_equal(bml.random_lattice((9, 9), 0.3), bml.random_lattice(9, 0.3))


@pytest.mark.parametrize(
    "wrong",
    [
        {"skips": [0.1, 2]},
        {"turns": -0.1},
        {"sizes": [(4, 0)]},
        {"sizes": [(4, 5, 6)]},
        {"h_share": 2},
    ],
)
def test_impossible_models_are_refused_before_any_work(tmp_path, wrong):
    with pytest.raises(ValueError, match="must be"):
        small_sweep(out=tmp_path / "new", **wrong)
    assert not list(tmp_path.iterdir())


def test_a_backend_that_lacks_a_model_or_gets_it_wrong_is_named(tmp_path, monkeypatch):
    install_plugins(monkeypatch, tmp_path, {"own": Correct, "deaf": IgnoresNoise})
    with pytest.raises(bml.BackendUnavailableError, match=r"'own' does not support .*4x9"):
        small_sweep(sizes=[8, (4, 9)], backend="own", out=tmp_path / "new")
    assert not (tmp_path / "new").exists()
    with pytest.raises(bml.BackendUnavailableError, match=r"'deaf'.* self-test.* skip 0.3"):
        bml.simulate([[1, 0]], 1, skip=0.5, backend="deaf")
    assert bml.simulate([[1, 0]], 1, backend="deaf").lattice.tolist() == [[0, 1]]


def test_the_commands_show_periods_and_late_states(cli, tmp_path):
    line = "--size 5x8 --density .3,.4 --skip 0,.001,.1 --instances 10 --every log --exact"
    table = cli("sweep", *line.split(), "--out", tmp_path).out
    assert all(
        word in table
        for word in ("5x8", "skip", "periodic", "late D", "Late values are means over cycles")
    )
    report = json.loads(cli("plot", tmp_path, "--json").out)
    names = {Path(file).stem for file in report["files"]}
    assert {"periods", "late_density", "late_skip"} <= names
    assert [("noise" in fit["reason"]) for fit in report["fits"]] == [False] * 2 + [True] * 4
