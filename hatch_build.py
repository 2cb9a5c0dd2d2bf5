"""Notes in each distribution the commit that it is built from, which a benchmark then records."""

import runpy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CommitHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        commit = runpy.run_path(str(Path(self.root, "bml/_util/commit.py")))
        if version != "editable" and not commit["RECORD"].exists():
            self._folder = TemporaryDirectory()
            record = Path(self._folder.name, "commit.txt")
            record.write_text(commit["current_commit"](), encoding="ascii")
            build_data["force_include"][str(record)] = "bml/_util/commit.txt"
