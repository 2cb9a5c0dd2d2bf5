"""`bml bench --frameworks` and `--rule`."""

import json
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pytest

import bml
from bml.backend.numpy_backend import NumpyBackend
from bml.backend.process import WrongResultError
from bml.bench import frameworks
from bml.bench.framework_report import conclusions
from bml.bench.results import load_benchmark
from tests.bench.samples import BRIEF
from tests.conformance import broken
from tests.plugins import install_plugins

STORED = Path(__file__).with_name("version_3.json")


@pytest.mark.parametrize("name", ["numpy", "numba", "jax"])
def test_the_plain_kernels_compute_the_model(name):
    pytest.importorskip(name)
    plain, start = import_module(f"bml.bench.plain.in_{name}"), bml.random_lattice((21, 70), 0.35)
    end = plain.fetch(plain.advance(plain.load(start), 50))
    assert end.tolist() == bml.simulate(start, 50, backend="numpy").lattice.tolist()


def test_the_plain_kernels_are_short():
    files = list(Path(frameworks.__file__).with_name("plain").glob("in_*.py"))
    assert len(files) == len(frameworks.FRAMEWORKS)
    assert all(len(file.read_text().splitlines()) <= 40 for file in files)


@pytest.mark.slow
def test_every_level_is_timed_and_reported(cli, tmp_path):
    options = "--frameworks --quick --json --backend numpy,numba-cpu --size 400 --report"
    rows = json.loads(cli("bench", *options.split(), tmp_path / "a.html").out)["frameworks"]
    assert [(row["framework"], row["level"], row["rule"]) for row in rows] == [
        *(("NumPy", level, "") for level in ("plain", "tuned")),
        ("Numba", "plain", ""),
        *(("Numba", "packed", x) for x in ("Standard", "FaultyLights", "NagelSchreckenberg")),
        ("Numba", "tuned", ""),
    ]
    assert all(row["rate"] == sorted(row["rates"])[1] and row["peak_bytes"] > 1e7 for row in rows)
    assert rows[2]["lines"] < 40 < rows[3]["lines"] < rows[6]["lines"]
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert page.index("<img") < page.index("Sweep with numba-cpu") < page.index("<table")


def test_a_rule_of_ones_own(cli):
    options = "--rule light-period --set green=2 --quick --json --backend numpy --size 16"
    [row] = json.loads(cli("bench", *options.split()).out)["frameworks"]
    assert (row["rule"], row["status"]) == ("LightPeriod(green=2)", "ok")


def test_a_wrong_plain_kernel_is_found(monkeypatch):
    monkeypatch.setattr("bml.bench.plain.in_numpy.advance", lambda cells, steps: cells)
    with pytest.raises(WrongResultError, match="lattice differs from the spec"):
        frameworks._check(NumpyBackend(), frameworks.Entry("numpy", "plain", bml.Model((9, 9))), 1)


def test_a_wrong_row_gets_no_time(monkeypatch, tmp_path):
    install_plugins(monkeypatch, tmp_path, {"theirs": broken.MirrorsAtSixteen})
    monkeypatch.setitem(frameworks.FRAMEWORKS, "theirs", frameworks.FRAMEWORKS["numpy"])
    tuned = frameworks.Entry("theirs", "tuned", bml.Model.square(16))
    monkeypatch.setattr(frameworks, "entries", lambda *_: [tuned])
    found = frameworks.compare_frameworks(["theirs"], [16], 1, BRIEF)
    assert [(row.status, row.rate) for row in found.frameworks] == [("wrong", 0)]
    assert "Nothing is recommended" in conclusions(found)[0]


def test_stored_results_open_and_give_the_two_sentences(cli):
    stored = load_benchmark(STORED)
    assert json.loads(cli("bench", STORED, "--json").out) == json.loads(STORED.read_text())
    assert "Sweep with numba-cpu" in cli("bench", STORED).out
    rates = {"Standard": 1e9, "FaultyLights": 8e9, "NagelSchreckenberg": 1e9, "": 5e9}
    rows = [
        replace(x, rate=rates[x.rule] if x.backend == "jax" else 1e9) for x in stored.frameworks
    ]
    assert conclusions(replace(stored, frameworks=rows)) == [
        "Sweep with jax, which makes 5.00e9 cell updates a second at L = 4096.",
        "With the same algorithm at L = 4096, JAX is the fastest framework; "
        "Numba makes 0.5 of its rate.",
    ]
