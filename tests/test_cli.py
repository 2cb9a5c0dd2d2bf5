import subprocess
import sys

import pytest

import bml
from bml.cli.options import parse_densities, parse_sizes

COMMANDS = ["run", "sweep", "plot", "reproduce", "backends", "conformance", "bench"]


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_every_help_gives_an_example(cli, command):
    result = cli(*command.split(), "--help")
    assert result.code == 0
    assert f"Example: bml {command}" in result.out


def test_version(cli):
    assert cli("--version").out == f"bml-traffic {bml.__version__}\n"


@pytest.mark.parametrize("arguments", ["frobnicate", "run --size big", "run --sise 4"])
def test_bad_usage_exits_with_2_and_no_traceback(cli, arguments):
    result = cli(*arguments.split())
    assert result.code == 2
    assert "Error" in result.err
    assert "Traceback" not in result.err


@pytest.mark.parametrize("bug", [ValueError, TypeError])
def test_a_bug_of_ours_is_not_reported_as_bad_usage(cli, monkeypatch, bug):
    def broken(*_):
        raise bug("operands could not be broadcast")

    monkeypatch.setattr("bml.runs.pacing.Pacer.start_call", broken)
    with pytest.raises(bug, match="broadcast"):
        cli("run", "--size", 8, "--density", 0.4)


def test_ranges_include_their_end_and_are_free_of_rounding():
    assert parse_densities("0.05:0.25:0.05,0.3") == [0.05, 0.1, 0.15, 0.2, 0.25, 0.3]
    assert parse_sizes("8, 16:40:16") == [8, 16, 32]


@pytest.mark.parametrize(
    "text", ["", "a", "1,,2", "1:2", "2:1:1", "1:2:0", "0:1:1e-9", "nan", "1.5"]
)
def test_bad_lists_name_their_option(text):
    with pytest.raises(ValueError, match="--size"):
        parse_sizes(text)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_ctrl_c_stops_an_endless_run_without_a_traceback(tmp_path):
    script = """
import os, signal, bml.cli, bml.runs.pacing
signal.signal(signal.SIGINT, signal.default_int_handler)
bml.runs.pacing.Pacer.end_call = lambda *_: os.kill(os.getpid(), signal.SIGINT)
bml.cli.launch()
"""
    arguments = "run --size 256 --density 0.34 --cycles 1e9 --save end.npz".split()  # noqa: SIM905
    result = subprocess.run(
        [sys.executable, "-c", script, *arguments],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 130
    assert "Traceback" not in result.stderr
    assert list(tmp_path.iterdir()) == []
