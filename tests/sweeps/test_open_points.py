"""Sweeps with open edges, and with several shares of H cars."""

import numpy as np
import pandas as pd
import pytest

import bml
from tests.runs.test_open_edges import by_hand
from tests.sweeps.support import SMALL_OPTIONS, assert_same, computed_last, small_sweep
from tests.sweeps.test_against_single_runs import errors, sample_times

RUNS, STEPS, SHAPE = 5, 301, (4, 6)


def ratio(above, below, otherwise):
    return np.where(below, above / np.where(below, below, 1), otherwise)


@pytest.mark.parametrize(
    ("density", "rule"),
    [
        (0, {"inflow": 0.3}),
        (0.6, {"inflow": 0.02, "turn": 0.4}),
        (0.8, {"inflow": 0, "skip": 0.96}),
    ],
)
def test_an_open_point_holds_what_its_runs_give(density, rule):
    starts = [bml.random_lattice(SHAPE, density, seed=5, instance=k) for k in range(RUNS)]
    runs = [by_hand(start, STEPS, 0, 5, k, **rule)[0] for k, start in enumerate(starts)]
    axes = {f"{name}s": chance for name, chance in rule.items()}
    for every in 1, 6, "log":
        result = bml.sweep([SHAPE], density, RUNS, cycles=STEPS / 12, seed=5, every=every, **axes)
        point, t = result.point(SHAPE, density, **rule), sample_times(STEPS, every)
        at = {name: np.array([run[name][t] for run in runs], float) for name in runs[0]}
        change = {name: np.diff(values, prepend=np.nan) for name, values in at.items()}
        p = at["cars"].mean(axis=0) / 24
        series = {
            "car_density": at["cars"] / 24,
            "outflow": change["exits"] / (10 * change["t"] / 2),
            "velocity": ratio(change["moves"], change["free_moves"], 1),
            "D_parallel": ratio(2 * at["d_parallel"], 24 * p**2, 0),
            "D_perp": ratio(at["d_perp"], 24 * p, 0),
        }
        series["D"] = series["D_parallel"] + series["D_perp"]
        for name, values in series.items():
            np.testing.assert_allclose(point[name], values.mean(axis=0), atol=1e-12)
            np.testing.assert_allclose(point[f"{name}_sem"], errors(values), atol=1e-12)

        later = t > STEPS // 2
        total = {name: values[:, later].sum(axis=1) for name, values in change.items()}
        mean = {k: np.average(x[:, later], 1, change["t"][0, later]) for k, x in at.items()}
        p = mean["cars"] / 24
        steady = {
            "outflow": total["exits"] / (10 * total["t"] / 2),
            "density": p,
            "velocity": ratio(total["moves"], total["free_moves"], 1),
            "D_parallel": ratio(2 * mean["d_parallel"], 24 * p**2, 0),
            "D_perp": ratio(mean["d_perp"], 24 * p, 0),
        }
        has_drained = (at["cars"][:, -1] == 0) & (rule["inflow"] == 0)
        assert point["settled_at"].notnull().values.tolist() == has_drained.tolist()
        for name, values in steady.items():
            values = np.where(has_drained, name == "velocity", values)
            np.testing.assert_allclose(point[f"late_{name}"], values)
            found = result.summary.loc[0, [f"late_{name}", f"late_{name}_sem"]]
            np.testing.assert_allclose(list(found), [values.mean(), errors(values)], atol=1e-12)


MIXED = {"densities": 0.3, "inflows": [0.2, None, 0], "h_shares": [0.3, 0.5], "instances": 4}


def test_tables_name_the_new_axes_only_where_they_are_used(tmp_path):
    result, new = small_sweep(**MIXED, out=tmp_path), {"inflow", "h_share"}
    np.testing.assert_equal(result.summary["inflow"].to_numpy(), np.repeat([np.nan, 0, 0.2], 2))
    assert result.summary["h_share"].tolist() == [0.3, 0.5] * 3
    assert result.summary["late_outflow"].isna().tolist() == [True] * 2 + [False] * 4
    assert result.runs().groupby(list(new), dropna=False).size().tolist() == [4] * 6
    assert new | {"outflow", "car_density_sem"} <= set(result.curves())
    assert (tmp_path / "L8_p0.3_inflow0_h0.3.nc").exists()
    assert len(bml.critical_density(result)) == 6
    plain = small_sweep()
    assert not new & {*plain.summary, *plain.curves(), *plain.runs()}


def test_each_share_is_the_sweep_of_that_share_alone():
    both, alone = small_sweep(h_shares=[0.3, 0.5]), small_sweep(h_share=0.3)
    assert both.point(8, 0.25, h_share=0.3).identical(alone.point(8, 0.25))
    assert both.point(8, 0.25, h_share=0.5).identical(small_sweep().point(8, 0.25))
    assert (alone.parameters["h_share"], "h_share" in both.parameters) == (0.3, False)
    with pytest.raises(ValueError, match="either h_share or h_shares"):
        small_sweep(h_share=0.3, h_shares=[0.4])


def test_a_folder_of_one_share_keeps_its_names_when_others_join(cli, tmp_path):
    for share in 0.3, 0.5:
        assert not cli(
            "sweep", *SMALL_OPTIONS, "--h-share", share, "--out", tmp_path / f"{share}"
        ).code
    assert not cli("merge", tmp_path / "0.5", tmp_path / "0.3", "--out", tmp_path / "merged").code
    extended = small_sweep(h_shares=[0.3, 0.5], out=tmp_path / "0.3")
    assert computed_last(extended) == 24
    assert {"L8_p0.5.nc", "L8_p0.5_h0.5.nc"} <= {file.name for file in extended.path.iterdir()}
    for folder in "0.3", "merged":
        assert_same(bml.open_sweep(tmp_path / folder), small_sweep(h_shares=[0.3, 0.5]))


def test_more_instances_and_cycles_give_the_sweep_of_that_size(tmp_path):
    small_sweep(**MIXED, cycles=1.5, out=tmp_path)
    more = MIXED | {"instances": 6}
    assert_same(small_sweep(**more, out=tmp_path), small_sweep(**more))


def test_the_commands_take_open_points(cli, tmp_path):
    options = ["--size=8", "--instances=3", "--cycles=4", "--out", tmp_path]
    assert "give --density, or --inflow" in cli("sweep", *options).err
    done = cli("sweep", *options, "--inflow=0.1:0.3:0.1")
    assert "late outflow" in done.out
    assert cli("export", tmp_path, "--curves", tmp_path / "c.csv").code == 0
    expected = bml.sweep(8, 0, 3, cycles=4, inflows=[0.1, 0.2, 0.3]).curves()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "c.csv"), expected)
