import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import bml
from bml.paper import published, scales
from bml.paper.comparison import compare


def fit(tau, error, instances=100):
    return bml.Fit(tau, error, 1.1, 0.0, 1.0, (1, 10), instances)


def verdict(quantity, size, density, counts=(), fits=None):
    summary = pd.DataFrame(counts, columns=["size", "density", "instances", "free_flow"])
    table = compare(summary, fits or {}, {})
    rows = table[table["quantity"].str.startswith(quantity)].set_index(["size", "density"])
    return rows["verdict"][size, density]


@pytest.mark.parametrize(
    ("size", "runs", "flowing", "expected"),
    [
        (32, 1000, 790, "agrees"),
        (32, 1000, 760, "differs"),
        (32, 100, 76, "agrees"),
        (512, 1000, 999, "agrees"),
        (512, 1000, 990, "differs"),
    ],
)
def test_counts_allow_for_both_samples(size, runs, flowing, expected):
    assert verdict("not in", str(size), "0.25", [(size, 0.25, runs, flowing)]) == expected


@pytest.mark.parametrize(
    ("ours", "expected"),
    [
        (fit(3.1 + 0.33, 0.1), "agrees"),  # The margin is 0.05 + 2 √2 · 0.1 = 0.333.
        (fit(3.1 - 0.34, 0.1), "differs"),
        (fit(3.1 + 0.7, 0.1, instances=1000), "agrees"),  # 0.05 + 2 √11 · 0.1 = 0.713.
        (bml.NoFit("jams"), "no fit: jams"),
        (None, "not run"),
    ],
)
def test_tau_allows_for_rounding_and_the_papers_error(ours, expected):
    assert verdict("tau", "1024", "0.15", fits={(1024, 0.15): ours}) == expected


@pytest.mark.parametrize(("tau", "expected"), [(5.1, "agrees"), (4.9, "unclear"), (4, "differs")])
def test_a_claimed_inequality(tau, expected):
    fits = {(4096, 0.2): fit(tau, 0.1), (1024, 0.2): fit(5, 0.03, 1000)}
    assert verdict("ratio", "4096 / 1024", "0.2", fits=fits) == expected


def test_the_paper_scale_has_the_papers_runs_and_no_point_twice():
    runs = {
        (p.model.size, p.density): n for p, n in scales.SCALES["paper"].request().instances.items()
    }
    assert len(runs) == 5 + 10 + 10
    assert {runs[size, 0.25] for size in published.NOT_CONVERGED} == {1000}
    assert (runs[1024, 0.075], runs[4096, 0.15]) == (1000, 100)


def test_reproduce_writes_its_figures_and_tables(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(scales.SCALES, "quick", scales.Scale({256: 20}, {32: 10}))
    monkeypatch.setattr(published, "TAU_DENSITIES", published.CURVE_DENSITIES)
    done = cli("reproduce", "--out", tmp_path, "--backend", "numba-cpu", "--json")
    assert done.code == 0

    report, result = json.loads(done.out), bml.open_sweep(tmp_path / "sweep")
    count = report["comparison"][0]
    assert (count["size"], count["paper"]) == ("32", "190")
    assert count["ours"] == 100 * (result.point(32, 0.25)["outcome"] != "free-flow").sum()
    assert report["seconds"] == result.provenance[0]["seconds"] > 0
    assert len(pd.read_csv(tmp_path / "comparison.csv")) == len(report["comparison"])
    assert "| 32 | 0.25 | 190 |" in (tmp_path / "comparison.md").read_text(encoding="utf-8")
    figures = {f"figure{n}.{kind}" for n in range(1, 5) for kind in ("png", "pdf")}
    assert figures <= {file.name for file in tmp_path.iterdir()}
    assert result.parameters["every"] == "log"


def test_a_folder_from_before_log_sampling_resumes(cli, tmp_path, monkeypatch):
    monkeypatch.setitem(scales.SCALES, "quick", scales.Scale({256: 10}, {32: 10}))
    monkeypatch.setattr(published, "TAU_DENSITIES", published.CURVE_DENSITIES)
    folder = shutil.copytree(Path(__file__).with_name("version1"), tmp_path / "old")
    assert cli("reproduce", "--out", folder, "--backend", "numba-cpu").code == 0
    result = bml.open_sweep(folder / "sweep")
    assert (result.complete, result.parameters["every"]) == (True, 2)
    assert [session["instances"] for session in result.provenance] == [4, 36]
