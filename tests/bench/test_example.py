"""The example of docs/writing-a-backend.md, built and installed as a reader would."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples" / "bml-example-backend"
# The whole suite takes a plain NumPy backend too long for a test.
CASES = (
    "worked-*,size-?-*,size-??-*,size-301-*,densities-*,hand-*,all-*,free-*,jam,input-*,settling-*"
)


def python(*arguments, **environment):
    command = [sys.executable, "-m", *map(str, arguments)]
    done = subprocess.run(
        command, env=os.environ | environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
def test_the_example_installs_and_conforms(tmp_path):
    for tool in "pip", "hatchling":
        pytest.importorskip(tool, reason=f"building the example offline needs {tool}")
    offline = "--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"
    python("pip", "install", *offline, "--target", tmp_path, EXAMPLE)

    options = "--backend", "example", "--require", "example", "--case", CASES, "--json"
    report = json.loads(python("bml", "conformance", *options, PYTHONPATH=str(tmp_path)))
    verdicts = {(r["verdict"], r["detail"]) for r in report["results"]}
    assert verdicts == {("pass", ""), ("skip", "it does not support the model")}
    assert len(report["results"]) > 50


def test_the_guide_quotes_the_example_as_it_is():
    guide = (ROOT / "docs" / "writing-a-backend.md").read_text(encoding="utf-8")
    sources = "".join(file.read_text() for file in EXAMPLE.iterdir() if file.is_file())
    quotes = re.findall(r"```(?:python|toml)\n(.*?)```", guide, re.DOTALL)
    assert len(quotes) == 2
    assert all(quote in sources for quote in quotes)
