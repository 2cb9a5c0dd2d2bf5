"""More cycles for a folder that exists."""

import json
import shutil
from pathlib import Path

import pytest

import bml
from tests.sweeps.support import (
    SMALL_OPTIONS,
    assert_same,
    assert_same_before_version_3,
    computed_last,
    contents,
    results,
    small_sweep,
    stop_at,
    use_batches_of,
)


@pytest.mark.parametrize("every", [1, 2, 3, 10, "log"])
@pytest.mark.parametrize(("short", "long"), [(0, 1), (1.3, 1.4), (2, 2.01), (3.1, 25)])
def test_it_equals_a_sweep_of_that_length(tmp_path, every, short, long):
    options = {"densities": [0, 0.25, 0.5, 1], "every": every, "backend": "numba-cpu"}
    options["skips"] = 0.05 * (every in (3, 10))
    small_sweep(out=tmp_path / "a", cycles=short, **options)
    extended = small_sweep(out=tmp_path / "a", cycles=long, **options)
    assert extended.parameters["cycles"] == long
    small_sweep(out=tmp_path / "b", cycles=long, **options)
    assert results(tmp_path / "a") == results(tmp_path / "b")


def test_only_unsettled_instances_run_again_at_every_point(cli, tmp_path):
    counts = small_sweep(out=tmp_path).summary[["free_flow", "jammed", "unsettled"]].sum()
    assert counts.all()
    longer = ["sweep", *SMALL_OPTIONS[2:], "--size=8", "--density=.5", "--cycles=9", "--json"]
    estimate = json.loads(cli(*longer, "--out", tmp_path, "--dry-run").out)
    assert sum(point["instances"] for point in estimate["points"]) == counts["unsettled"]
    extended = small_sweep(out=tmp_path, densities=0.5, cycles=9)
    assert computed_last(extended) == counts["unsettled"]
    assert_same(extended, small_sweep(cycles=9))


def test_a_partial_released_folder_grows_in_every_way_at_once(partial):
    seen = []
    more = {"sizes": [8, 9], "instances": 15, "cycles": 11}
    extended = small_sweep(out=partial, progress=seen.append, **more)
    assert_same_before_version_3(extended, small_sweep(**more))
    assert (seen, seen[-1]) == (sorted(seen), 1)


def test_a_stopped_extension_leaves_the_shorter_sweep_whole(tmp_path, monkeypatch):
    unsettled = small_sweep(out=tmp_path, cycles=1).summary["unsettled"].sum()
    use_batches_of(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        small_sweep(out=tmp_path, workers=1, progress=stop_at(0.3))
    assert_same(bml.open_sweep(tmp_path), small_sweep(cycles=1))
    with pytest.raises(ValueError, match="being extended to 6 cycles"):
        small_sweep(out=tmp_path, cycles=7)
    resumed = small_sweep(out=tmp_path)
    assert 0 < computed_last(resumed) < unsettled
    assert sum(session["instances"] for session in resumed.provenance) == 24 + unsettled
    assert_same(resumed, small_sweep())


def test_it_opens_and_resumes_from_between_any_two_changes(tmp_path, monkeypatch):
    folder, moments = tmp_path / "live", {}
    by_length = {cycles: small_sweep(cycles=cycles) for cycles in (2, 6)}
    small_sweep(out=folder, cycles=2)

    def watched(change):
        def after_taking_a_copy(*args, **kwargs):
            state = frozenset(item for item in contents(folder).items() if ".par" not in item[0])
            if state not in moments:
                moments[state] = shutil.copytree(folder, tmp_path / str(len(moments)))
            return change(*args, **kwargs)

        return after_taking_a_copy

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", watched(Path.replace))
        patch.setattr(Path, "unlink", watched(Path.unlink))
        small_sweep(out=folder)
    assert len(moments) >= 8
    for moment in moments.values():
        opened = bml.open_sweep(moment)
        assert_same(opened, by_length[opened.parameters["cycles"]])
        small_sweep(out=moment)
        assert results(moment) == results(folder)
