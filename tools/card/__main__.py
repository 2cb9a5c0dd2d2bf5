"""The command line of the report."""

import argparse
import sys
from pathlib import Path

from tools.card.survey import MOST_MINUTES, Options, survey


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="nox -s card --", description="Check and time a GPU, and write one report."
    )
    add = parser.add_argument
    add("--out", type=Path, default=Path("build/card.md"), help="the report, which is replaced")
    add("--backend", action="append", metavar="NAME", help="only this backend; repeatable")
    add("--case", action="append", metavar="PATTERN", help="only these conformance cases")
    add("--minutes", type=float, default=MOST_MINUTES, help="the limit of the benchmark")
    add("--failed-install", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if not 0 < given.minutes <= MOST_MINUTES:
        parser.error(f"--minutes must be above 0 and at most {MOST_MINUTES}")
    options = Options(cases=given.case or (), minutes=given.minutes)
    options = options._replace(backends=given.backend or options.backends)
    if given.failed_install:
        log = given.failed_install.read_text(encoding="utf-8", errors="replace")
        options = options._replace(failed_install=log or "The installer gave no reason.")
    has_passed = survey(given.out, options)
    print(f"Wrote {given.out}. Read it, and then paste it into an issue.")
    sys.exit(0 if has_passed else 1)


if __name__ == "__main__":
    main()
