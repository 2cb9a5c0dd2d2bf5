"""A program written against a release gives the same values today. Keys may only be added.

The programs have had the changelog's upgrade steps, and `upgraded` applies those to the values.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

RELEASES = {
    values.parent: json.loads(values.read_text(encoding="utf-8"))
    for values in sorted(Path(__file__).parent.glob("*/values.json"))
}
MARKS = {"reproduce_command": pytest.mark.release}  # It simulates for a minute.


def upgraded(released):
    if isinstance(released, list):
        return list(map(upgraded, released))
    if not isinstance(released, dict):
        return released
    values = {key.replace("steady_", "late_"): upgraded(x) for key, x in released.items()}
    values.pop("summarised", None)  # Only a plug-in of that release knew it.
    if "cycles_to_free_flow" in values and values["unsettled"] > values.get("periodic", 0):
        # Some runs were undecided. Whether they still are depends on the search for periods.
        return {key: x for key, x in values.items() if not key.startswith("cycles_to_free_flow")}
    return values


def differences(found, released, where=""):
    if isinstance(released, dict) and isinstance(found, dict):
        for key, value in released.items():
            yield from differences(found.get(key, "missing"), value, f"{where}/{key}")
    elif isinstance(released, list) and isinstance(found, list) and len(found) == len(released):
        for index, pair in enumerate(zip(found, released, strict=True)):
            yield from differences(*pair, f"{where}/{index}")
    # Series are pinned by their hashes. Loose floats include fits, whose last digits vary by CPU.
    elif found != (pytest.approx(released, rel=1e-9) if isinstance(released, float) else released):
        yield f"{where} is {found!r}, and was {released!r}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "part"),
    [
        pytest.param(r, part, id=f"{r.name}-{part}", marks=MARKS.get(part, ()))
        for r in RELEASES
        for part in RELEASES[r]
    ],
)
def test_a_released_program_gives_the_same_values(release, part, tmp_path):
    command = [sys.executable, release / "program.py", part]
    environment = os.environ | {"PYTHONPATH": str(release.parent)}  # For the stand-in plug-ins.
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert list(differences(json.loads(done.stdout), upgraded(RELEASES[release][part]))) == []


def test_only_added_keys_go_unnoticed():
    released = {"a": [1, {"b": 0.5}], "c": None}
    assert list(differences(released | {"new": 1}, released)) == []
    assert len(list(differences({"a": [2, {"b": 0.5000001}]}, released))) == 3
