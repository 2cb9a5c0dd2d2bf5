"""A command changes only the files that it is known to have written."""

import pandas as pd
import pytest

from tests.sweeps.support import SMALL_OPTIONS, contents, small_sweep


@pytest.fixture(autouse=True)
def _few_figures(monkeypatch):
    from bml.figures import sweep_report

    kept = {name: sweep_report.FIGURES[name] for name in ("outcomes", "outflow")}
    monkeypatch.setattr(sweep_report, "FIGURES", kept)


def test_plot_leaves_the_users_files_alone(cli, tmp_path):
    line = "plot", small_sweep(out=tmp_path / "s").path, "--out", (paper := tmp_path / "paper")
    paper.mkdir()
    for name in "outflow.pdf", "avalanche_means.csv":
        (paper / name).write_text("mine")
    for name in "fits.csv", "outcomes.pdf":
        (paper / name).write_text("mine")
        before, done = contents(paper), cli(*line)
        assert (done.code, name in done.err, contents(paper)) == (2, True, before)
        (paper / name).unlink()
    assert cli(*line).code == cli(*line).code == 0
    (paper / "outcomes.pdf").write_text("edited")
    assert cli(*line).code == 2
    assert cli(*line, "--density", 0.25).code == 0  # This would be a single dot.
    assert not (paper / "outcomes.png").exists()
    assert len(pd.read_csv(paper / "fits.csv")) == 1
    assert (paper / "outcomes.pdf").read_text() == "edited"
    assert cli(*line, "--overwrite").code == 0
    assert (paper / "outcomes.pdf").read_bytes().startswith(b"%PDF")
    assert (
        (paper / "outflow.pdf").read_text() == (paper / "avalanche_means.csv").read_text() == "mine"
    )


def test_a_sweep_leaves_the_users_files_alone(cli, tmp_path):
    small_sweep(out=tmp_path, cycles=2)
    (tmp_path / "longer").mkdir()
    names = "distance.png", ".partial-notes.txt", "longer/run.log"
    for name in names:
        (tmp_path / name).write_text("mine")
    done = cli("sweep", *SMALL_OPTIONS, "--out", tmp_path)
    assert (done.code, "distance.png is left as it is" in done.err) == (0, True)
    assert [(tmp_path / name).read_text() for name in names] == ["mine"] * 3
    with pytest.raises(ValueError, match="needs the name 'longer'"):
        small_sweep(out=tmp_path / "longer")
