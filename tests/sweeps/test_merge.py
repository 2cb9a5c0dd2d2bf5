import json
import shutil

import pytest

import bml
from tests.sweeps.support import (
    VERSION_1,
    assert_same_before_version_3,
    before_version_3,
    computed_last,
    contents,
    results,
    small_sweep,
)


def test_the_folders_of_a_job_array_make_one_sweep(cli, tmp_path):
    jobs = [small_sweep(out=tmp_path / f"job{p}", densities=p).path for p in (0.25, 0.5)]
    jobs.append(small_sweep(out=tmp_path / "fewer", instances=5).path)
    before = list(map(contents, jobs))
    assert cli("merge", *jobs, "--out", tmp_path / "all").code == 0
    assert results(tmp_path / "all") == results(small_sweep(out=tmp_path / "one").path)
    assert list(map(contents, jobs)) == before
    assert [run["instances"] for run in bml.open_sweep(tmp_path / "all").provenance] == [12, 12, 10]

    merged = contents(tmp_path / "all")
    assert cli("merge", *jobs, tmp_path / "all", "--out", tmp_path / "all").code == 0
    assert contents(tmp_path / "all") == merged


def test_jobs_that_began_and_ended_together_are_both_recorded(cli, tmp_path):
    jobs = [small_sweep(out=tmp_path / f"job{p}", densities=p).path for p in (0.25, 0.5)]
    for job in jobs:
        manifest = json.loads((job / "sweep.json").read_text())
        manifest["provenance"][0] |= {"started": "2026-01-01T00:00:00+00:00", "seconds": 1.0}
        (job / "sweep.json").write_text(json.dumps(manifest))
    cli("merge", *jobs, "--out", tmp_path / "all")
    assert [run["instances"] for run in bml.open_sweep(tmp_path / "all").provenance] == [12, 12]


def test_a_partial_folder_stays_partial_and_resumes(cli, partial, tmp_path):
    out = small_sweep(out=tmp_path / "out", instances=2).path
    assert "8 instances are missing" in cli("merge", partial, "--out", out).err
    resumed = small_sweep(out=out)
    assert computed_last(resumed) == 8
    assert_same_before_version_3(resumed, small_sweep())


@pytest.mark.parametrize(("kept", "instances"), [("from2", 4), ("from0", 2)])
def test_no_instance_counts_twice(cli, tmp_path, kept, instances):
    for name, chunk in ("a", "from0"), ("b", kept):
        folder = shutil.copytree(VERSION_1, tmp_path / name)
        for file in (folder / "chunks").iterdir():
            if chunk not in file.name:
                file.unlink()
    cli("merge", tmp_path / "a", tmp_path / "b", "--out", tmp_path / "out")
    merged = bml.open_sweep(tmp_path / "out").point(8, 0.5)
    expected = small_sweep(instances=instances).point(8, 0.5)
    assert before_version_3(merged).identical(before_version_3(expected))


@pytest.mark.parametrize("other", [{"seed": 1}, {"cycles": 7}, {"every": "log"}])
def test_other_parameters_are_refused_before_anything_is_written(cli, tmp_path, other):
    one = small_sweep(out=tmp_path / "a", instances=1).path
    two = small_sweep(out=tmp_path / "b", instances=1, **other).path
    before = contents(tmp_path)
    for sources, out in ((one, two), tmp_path / "new"), ((two,), one):
        refused = cli("merge", *sources, "--out", out)
        assert (refused.code, f"{next(iter(other))}=" in refused.err) == (2, True)
    assert contents(tmp_path) == before
