import sys
from pathlib import Path
from typing import Annotated

from bml._util import checks
from bml._util.errors import InputValueError
from bml.cli.conformance import Backends, Cases
from bml.cli.options import integer_option, option, split_names
from bml.cli.output import FAILED, note, showing_notes

EXAMPLE = "Example: bml card --parts 1, and the same again until the report is finished"


def card(
    backends: Backends = None,
    cases: Cases = None,
    minutes: Annotated[float, option("--minutes", "N", "The limit of the benchmark.")] = 45,
    parts: Annotated[
        int | None,
        integer_option("--parts", "N", "Stop after so many parts, each of under 8 minutes."),
    ] = None,
    out: Annotated[Path, option("--out", "FILE.md", "The report.")] = Path("build/card.md"),
) -> None:
    """Check and time this machine's GPU, and write one report. An unfinished one is continued."""
    from bml.bench.card import survey

    if not minutes > 0:
        raise InputValueError("--minutes must be above 0")
    parts = sys.maxsize if parts is None else checks.whole_number("--parts", parts, minimum=1)
    with showing_notes():
        state = survey(out, split_names(backends), split_names(cases), minutes, parts)
    next_step = "paste it into an issue" if state.is_finished else "repeat the command to go on"
    note(f"Wrote {out}. Read it, and then {next_step}.")
    sys.exit(FAILED if state.has_failed else 0)
