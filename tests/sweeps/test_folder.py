import errno
import json
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import bml
from bml.sweeps.parameters import Request, Settings
from bml.sweeps.statistics.variables import ATTRIBUTES, BY_INSTANCE, VARIABLES, Attribute, Variable
from bml.sweeps.storage import stores
from bml.sweeps.storage.folder import Folder
from tests.sweeps.support import (
    SMALL,
    assert_same,
    assert_same_before_version_3,
    before_version_3,
    computed_last,
    contents,
    results,
    small_sweep,
    stop_at,
    use_batches_of,
)

VERSION_1 = Path(__file__).parent / "version1"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return small_sweep(out=tmp_path_factory.mktemp("unbroken")).path


@pytest.fixture
def finished(unbroken, tmp_path):
    return shutil.copytree(unbroken, tmp_path / "finished")


@pytest.fixture
def partial(tmp_path):
    """The first point is whole; the second has instances 0 to 3 in two chunks."""
    return shutil.copytree(VERSION_1, tmp_path / "partial")


def test_a_folder_holds_what_memory_does(unbroken):
    opened = bml.open_sweep(unbroken)
    assert_same(opened, small_sweep())
    assert opened.complete
    assert opened.parameters == {"cycles": 6, "seed": 0, "every": 2}
    assert opened.provenance[0]["backends"][0]["backend"] == "numpy"
    assert set(contents(unbroken)) == {"sweep.json", "summary.csv", "L8_p0.25.nc", "L8_p0.5.nc"}


def test_plain_xarray_and_pandas_read_it(unbroken):
    opened = bml.open_sweep(unbroken)
    xr.testing.assert_identical(xr.load_dataset(unbroken / "L8_p0.5.nc"), opened.point(8, 0.5))
    table = pd.read_csv(unbroken / "summary.csv")
    pd.testing.assert_frame_equal(table, opened.summary, rtol=1e-13)


def test_variables_of_many_blocks_read_back(tmp_path, monkeypatch):
    monkeypatch.setattr("bml.sweeps.storage.netcdf._VALUES_PER_BLOCK", 200)
    on_disk, in_memory = small_sweep(out=tmp_path, cycles=30), small_sweep(cycles=30)
    assert_same(on_disk, in_memory)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "L8_p0.5.nc"), in_memory.point(8, 0.5))


def test_a_version_1_folder_opens_and_resumes(partial):
    before = contents(partial)
    opened = bml.open_sweep(partial)
    assert not opened.complete
    assert opened.summary["missing"].tolist() == [0, 8]
    assert before_version_3(opened.point(8, 0.25)).identical(
        before_version_3(small_sweep().point(8, 0.25))
    )
    assert before_version_3(opened.point(8, 0.5)).identical(
        before_version_3(small_sweep(instances=4).point(8, 0.5))
    )
    assert opened.point(8, 0.5)[["period", "steady_velocity"]].to_dataarray().isnull().all()
    assert contents(partial) == before

    resumed = small_sweep(out=partial)
    assert computed_last(resumed) == 8
    assert_same_before_version_3(resumed, small_sweep())


def test_a_version_1_folder_extends_and_is_then_version_3(partial):
    more = {"sizes": [8, 9], "instances": 15}
    extended = small_sweep(out=partial, **more)
    assert computed_last(extended) == 60 - 16
    assert_same_before_version_3(extended, small_sweep(**more))
    assert json.loads((partial / "sweep.json").read_text())["version"] == 3


def test_a_version_2_folder_opens_and_resumes(tmp_path):
    folder = shutil.copytree(VERSION_1.with_name("version2"), tmp_path / "partial")
    options = {"every": "log", "cycles": 70}
    opened = bml.open_sweep(folder)
    assert opened.summary["missing"].tolist() == [0, 8]
    assert before_version_3(opened.point(8, 0.25)).identical(
        before_version_3(small_sweep(**options).point(8, 0.25))
    )
    resumed = small_sweep(out=folder, **options)
    assert computed_last(resumed) == 8
    assert_same_before_version_3(resumed, small_sweep(**options))


def test_a_version_3_folder_opens_and_resumes(tmp_path):
    folder = shutil.copytree(VERSION_1.with_name("version3"), tmp_path / "partial")
    options = {
        "sizes": [(5, 8)],
        "densities": 0.4,
        "skips": [0, 0.1],
        "h_share": 0.4,
        "exact": True,
    }
    options |= {"cycles": 30, "every": "log"}
    opened = bml.open_sweep(folder)
    assert opened.summary["missing"].tolist() == [0, 8]
    assert opened.summary["periodic"][0]
    assert opened.point((5, 8), 0.4).identical(small_sweep(**options).point((5, 8), 0.4))
    assert_same(small_sweep(out=folder, **options), small_sweep(**options))


def test_a_finished_sweep_is_left_alone(finished):
    before = contents(finished)
    small_sweep(out=finished)
    assert contents(finished) == before


def test_extending_adds_only_what_is_missing(tmp_path, unbroken):
    small_sweep(out=tmp_path, densities=[0.5], instances=7)
    assert computed_last(small_sweep(out=tmp_path)) == 5 + 12
    assert results(tmp_path) == results(unbroken)
    larger = small_sweep(out=tmp_path, sizes=[5], densities=[0.5])
    assert computed_last(larger) == 12
    assert larger.summary["size"].tolist() == [5, 8, 8]


def test_asking_for_less_loses_nothing(finished, unbroken):
    assert_same(small_sweep(out=finished, instances=3), bml.open_sweep(unbroken))


def test_asking_for_less_does_not_complete_an_unfinished_sweep(partial):
    result = small_sweep(out=partial, instances=6)
    assert (computed_last(result), result.complete) == (2, False)
    assert bml.open_sweep(partial).summary["missing"].tolist() == [0, 6]


@pytest.mark.parametrize("name", ["sweep.log", "log.txt", "slurm-17_3.out", "job.o17", "nohup.out"])
def test_a_log_file_does_not_make_a_folder_foreign(tmp_path, name):
    (tmp_path / name).write_text("started")
    assert small_sweep(out=tmp_path, instances=1).complete
    assert (tmp_path / name).read_text() == "started"


def test_a_stray_netcdf_file_is_reported_and_kept(finished, caplog):
    stray = shutil.copy(finished / "L8_p0.5.nc", finished / "L9_p0.5.nc")
    for use in bml.open_sweep, lambda folder: small_sweep(out=folder):
        caplog.clear()
        assert len(use(finished).summary) == 2
        assert [str(stray) in message for message in caplog.messages] == [True]
    assert stray.exists()


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK])
def test_without_locks_a_dead_writers_marker_is_named(partial, monkeypatch, code):
    def no_locks(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    (marker := partial / ".lock").write_text("4711\nanother-node\n")
    with pytest.raises(ValueError, match=f"delete {marker}"):
        small_sweep(out=partial)
    marker.unlink()
    assert small_sweep(out=partial).complete
    assert not marker.exists()


@pytest.mark.parametrize(("costs", "gaps"), [([2, 0, 2], [1, 1, 1]), ([2, 2, 0.1], [1, 10, 3])])
def test_slow_commits_are_spaced_out_but_not_far(tmp_path, monkeypatch, costs, gaps):
    now = [0.0]
    monkeypatch.setattr(stores, "monotonic", lambda: now[0])
    store = stores.FolderStore(Folder(tmp_path), Request(Settings(1, 0, 2), {}))
    for cost, gap in zip(costs, gaps, strict=True):
        monkeypatch.setattr(store, "commit", lambda cost=cost: now.insert(0, now[0] + cost))
        now[0], store._has_news = store._next_commit, True
        store.commit_if_due()
        assert store._next_commit - now[0] == pytest.approx(gap)


def test_densities_that_differ_by_rounding_are_one_point(tmp_path):
    small_sweep(out=tmp_path, densities=[0.15], instances=2)
    again = small_sweep(out=tmp_path, densities=[3 * 0.05], instances=3)
    assert computed_last(again) == 1
    assert again.point(8, 3 * 0.05).attrs["density"] == 0.15


def test_the_largest_seed_is_stored(tmp_path):
    small_sweep(out=tmp_path, seed=2**128 - 1, instances=1)
    assert bml.open_sweep(tmp_path).point(8, 0.5).attrs["seed"] == str(2**128 - 1)


def terminate_at_a_fifth(done):
    if done >= 0.2:
        signal.raise_signal(signal.SIGTERM)


@pytest.mark.parametrize("stop", [stop_at(0.2), terminate_at_a_fifth])
def test_ctrl_c_and_sigterm_keep_what_had_finished(tmp_path, unbroken, monkeypatch, stop):
    use_batches_of(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        small_sweep(out=tmp_path, workers=1, progress=stop)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    done = bml.open_sweep(tmp_path).summary["instances"].sum()
    assert 4 <= done < 24
    assert pd.read_csv(tmp_path / "summary.csv")["instances"].sum() == done
    assert computed_last(small_sweep(out=tmp_path)) == 24 - done
    assert results(tmp_path) == results(unbroken)


@pytest.fixture
def commit_every_task(monkeypatch):
    monkeypatch.setattr(stores, "COMMIT_SECONDS", 0)
    monkeypatch.setattr(stores, "_WORK_PER_COMMIT", 0)
    monkeypatch.setattr(stores, "MAX_CHUNKS", 2)
    monkeypatch.setattr("bml.sweeps.workers.local.LocalWorkers.capacity", lambda self: 1)
    use_batches_of(monkeypatch, 3)


@pytest.mark.usefixtures("commit_every_task")
def test_the_folder_resumes_from_between_any_two_changes(tmp_path, unbroken, monkeypatch):
    folder, moments = tmp_path / "live", {}

    def watched(change):
        def after_taking_a_copy(*args, **kwargs):
            shape = frozenset(name for name in contents(folder) if ".partial" not in name)
            if shape not in moments:
                moments[shape] = shutil.copytree(
                    folder, tmp_path / str(len(moments)), ignore=shutil.ignore_patterns(".lock")
                )
            return change(*args, **kwargs)

        return after_taking_a_copy

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", watched(Path.replace))
        patch.setattr(Path, "unlink", watched(Path.unlink))
        small_sweep(out=folder, densities=[0.5])
    assert len(moments) >= 8
    expected = results(folder)
    assert expected["L8_p0.5.nc"] == results(unbroken)["L8_p0.5.nc"]
    use_batches_of(monkeypatch, 12)
    for moment in moments.values():
        small_sweep(out=moment, densities=[0.5])
        assert results(moment) == expected


@pytest.mark.usefixtures("commit_every_task")
@pytest.mark.parametrize("writes", [0, 1, 5, 10])
def test_a_full_disk_is_reported_and_resumed(tmp_path, unbroken, monkeypatch, writes):
    write_bytes, room = Path.write_bytes, iter(range(writes))

    def filling_up(path, data):
        if next(room, None) is None:
            write_bytes(path, data[: len(data) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")
        write_bytes(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", filling_up)
        with pytest.raises(OSError, match=r"No space left.*resumes"):
            small_sweep(out=tmp_path)
    use_batches_of(monkeypatch, 12)
    small_sweep(out=tmp_path)
    assert results(tmp_path) == results(unbroken)


def test_a_killed_writer_blocks_nobody_and_loses_little(tmp_path, unbroken):
    script = f"""
import time, bml, bml.backend.numpy_backend, bml.sweeps.workers.local, bml.sweeps.storage.stores
bml.backend.numpy_backend.NumpyBackend.batch_size = lambda self, size: 1
bml.sweeps.workers.local.LocalWorkers.capacity = lambda self: 1
bml.sweeps.storage.stores.COMMIT_SECONDS = 0
bml.sweep(**{SMALL}, out={str(tmp_path)!r}, progress=lambda done: time.sleep(60 * (done > 0.6)))
"""
    with subprocess.Popen([sys.executable, "-c", script]) as writer:
        try:
            while not (tmp_path / "L8_p0.25.nc").exists():
                assert writer.poll() is None
                time.sleep(0.02)
            with pytest.raises(ValueError, match="another sweep is writing"):
                small_sweep(out=tmp_path)
            assert bml.open_sweep(tmp_path).summary["instances"][0] == 12
        finally:
            writer.kill()
    assert 0 < computed_last(small_sweep(out=tmp_path)) <= 12
    assert results(tmp_path) == results(unbroken)


@pytest.mark.parametrize(
    "harm",
    [lambda data: b"", lambda data: data[:-100], lambda data: data[:999] + b"?" + data[1000:]],
)
@pytest.mark.parametrize(("name", "lost"), [("chunks/L8_p0.5_from0.nc", 2), ("L8_p0.25.nc", 12)])
def test_a_damaged_file_is_set_aside_and_recomputed(partial, caplog, harm, name, lost):
    damaged = harm((partial / name).read_bytes())
    (partial / name).write_bytes(damaged)
    assert bml.open_sweep(partial).summary["missing"].sum() == 8 + lost
    assert "is damaged" in caplog.text
    resumed = small_sweep(out=partial)
    assert computed_last(resumed) == 8 + lost
    assert_same_before_version_3(resumed, small_sweep())
    assert (partial / f"{Path(name).name}.damaged").read_bytes() == damaged


def edit_manifest(folder, **changes):
    manifest = folder / "sweep.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | changes))


@pytest.mark.parametrize(
    ("prepare", "changes", "message"),
    [
        (lambda folder: None, {"seed": 1}, r"seed=0 \(not 1\)"),
        (lambda folder: None, {"cycles": 5, "every": 4}, "cycles=6.* and every=2"),
        (lambda folder: (folder / "sweep.json").unlink(), {}, "not a sweep folder"),
        (lambda folder: (folder / "sweep.json").write_text("[1"), {}, "damaged"),
        (lambda folder: (folder / "sweep.json").write_text("{}"), {}, "not written by bml"),
        (lambda folder: edit_manifest(folder, version=4), {}, "newer.*upgrade"),
        (
            lambda folder: edit_manifest(folder, points=[{"size": 8, "density": 0.5, "wind": 1}]),
            {},
            "parameter 'wind'.*upgrade",
        ),
        (lambda folder: None, {"every": "log"}, r"every=2 \(not log\)"),
        (
            lambda folder: edit_manifest(folder, parameters={"cycles": 6, "seed": 1, "every": 2}),
            {"seed": 1},
            "other parameters",
        ),
    ],
)
def test_a_folder_that_does_not_fit_is_refused_unchanged(partial, prepare, changes, message):
    prepare(partial)
    before = contents(partial)
    with pytest.raises(ValueError, match=message):
        small_sweep(out=partial, **changes)
    assert contents(partial) == before


def test_a_file_is_no_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="is a file"):
        small_sweep(out=tmp_path / "file" / "sweep")
    with pytest.raises(ValueError, match="no sweep in"):
        bml.open_sweep(tmp_path)


def test_old_files_still_open_once_a_point_has_more_to_say(partial, monkeypatch):
    expected = bml.open_sweep(partial).point(8, 0.25)
    monkeypatch.setitem(ATTRIBUTES, "wind", Attribute("", lambda point: 0.0, default=0.0))
    for table in VARIABLES, BY_INSTANCE:
        monkeypatch.setitem(table, "laps", Variable(("instance",), "laps", default=7))
    point = bml.open_sweep(partial).point(8, 0.25)
    assert (point["laps"].values.tolist(), point.attrs.pop("wind")) == ([7] * 12, 0)
    xr.testing.assert_identical(point.drop_vars("laps"), expected)


def test_an_older_manifest_is_read_by_a_later_format(partial, monkeypatch):
    monkeypatch.setattr("bml.sweeps.storage.manifest.VERSION", 9)
    assert bml.open_sweep(partial).parameters["cycles"] == 6
