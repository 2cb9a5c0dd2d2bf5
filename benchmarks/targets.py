"""Measures the project's speed and memory targets through the public API.

    python -m benchmarks.targets [NAME ...]

prints a Markdown table. A name selects the rows that begin with it. Each figure is a median, and
each ratio is taken between runs that alternate, so that both see the same machine.
"""

import argparse
import subprocess

from benchmarks.figures import Figure
from benchmarks.target_table import TARGETS, Target
from bml._util.machine import usable_cores


def _row(name: str, target: Target) -> tuple[str, ...]:
    try:
        figure = target.measure()
    except (RuntimeError, subprocess.CalledProcessError) as error:
        return name, target.workload, "", "not measured", "", str(error)
    goal, met = _verdict(target, figure)
    return name, target.workload, goal, f"{figure.value:.3g} {target.unit}", met, figure.detail


def _verdict(target: Target, figure: Figure) -> tuple[str, str]:
    """The goal, and whether it is met. Both are empty for a row that only reports."""
    if target.at_least is not None:
        goal, is_met = f"≥ {target.at_least:g}", figure.value >= target.at_least
    elif target.at_most is not None:
        goal, is_met = f"≤ {target.at_most:g}", figure.value <= target.at_most
    else:
        return "", ""
    return f"{goal} {target.unit}", "yes" if is_met else "no"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.targets", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(TARGETS))
    prefixes = tuple(parser.parse_args().names) or ("",)
    for prefix in prefixes:
        if not any(name.startswith(prefix) for name in TARGETS):
            parser.error(f"no row begins with '{prefix}'; choose from {', '.join(TARGETS)}")
    print(f"{usable_cores()} cores\n")
    print("| name | workload | target | measured | met | detail |\n" + "|---" * 6 + "|")
    for name, target in TARGETS.items():
        if name.startswith(prefixes):
            print("|", " | ".join(_row(name, target)), "|", flush=True)


if __name__ == "__main__":
    main()
