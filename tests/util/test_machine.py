import pytest

from bml._util import machine
from bml._util.atomic import atomic_path


def test_numba_num_threads_caps_the_cores(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    assert machine.usable_cores() == 1


def test_the_tightest_limit_of_a_job_and_its_parents_counts(monkeypatch, tmp_path):
    (tmp_path / "slurm/job").mkdir(parents=True)
    (tmp_path / "slurm/memory.max").write_text("1000\n")
    (tmp_path / "slurm/job/memory.max").write_text("max\n")
    (tmp_path / "own").write_text("0::/slurm/job\n")
    monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUP", tmp_path / "own")
    assert machine.available_memory() == 1000


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def write_half():
        with atomic_path(path) as partial:
            partial.write_text("ne")
            raise OSError("disk full")

    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"):
        write_half()
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"a.txt": "old"}
