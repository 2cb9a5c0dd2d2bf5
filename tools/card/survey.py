"""Takes the steps of the report in turn, and goes on after any that fails."""

import re
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from time import monotonic
from typing import NamedTuple

from bml._util.machine import default_cores
from bml.backend.environment import current_environment
from bml.bench.frameworks import compare_frameworks
from bml.bench.workloads import QUICK
from tools.card import measuring
from tools.card.failures import Failure, failure_of
from tools.card.isolation import Isolated
from tools.card.report import Findings, markdown
from tools.card.workloads import WORKLOADS, Workload

MOST_MINUTES = 10

_OPENING_SECONDS, _CONFORMANCE_SECONDS = 180, 1200
_TIMED_SHARE = 1 / 8
"""Of a workload's time, what one rate aims at. The rest is for compiling, checking and overruns."""
_MOST_SHARES = 3
"""A workload that hangs takes at most so many equal shares of its backend's time."""


class Options(NamedTuple):
    backends: Sequence[str] = ("cupy", "numba-cuda", "jax:gpu")
    cases: Sequence[str] = ()
    minutes: float = MOST_MINUTES
    workloads: Sequence[Workload] = WORKLOADS
    framework_sizes: Sequence[int] = (1024, 4096)
    failed_install: str = ""
    prepare: Callable[[], object] | None = None
    """Called first in each child process. Tests install the mock driver with it."""


def survey(path: Path, options: Options) -> bool:
    """Return whether all went well. The file is rewritten after each step, in case of Ctrl-C."""
    found = Findings(current_environment(), _commit())
    path.parent.mkdir(parents=True, exist_ok=True)
    with closing(Isolated(options.prepare)) as process:
        for doing in _steps(found, options, process):
            path.write_text(markdown(found), encoding="utf-8")
            print(doing, flush=True)
    found.is_finished = True
    path.write_text(markdown(found), encoding="utf-8")
    return not found.failures


def _steps(found: Findings, options: Options, process: Isolated) -> Iterator[str]:
    """Yield the name of each step before taking it."""
    if options.failed_install:
        failure = Failure("The installer failed.", options.failed_install)
        found.rows.append(("installing the extra", found.failed(failure)))
    yield "Looking for cards"
    if isinstance(cards := process.call(measuring.find_cards, _OPENING_SECONDS), Failure):
        found.rows.append(("asking the driver", found.failed(cards)))
    else:
        found.cards = cards

    opened = []
    for name in options.backends:
        yield f"Opening {name}"
        device = process.call(partial(measuring.open_backend, name), _OPENING_SECONDS)
        if isinstance(device, Failure):
            found.rows.append((f"opening {name}", found.failed(device)))
            continue
        opened.append(name)
        yield f"Conformance of {name}"
        checking = partial(measuring.conformance, name, options.cases)
        report = process.call(checking, _CONFORMANCE_SECONDS)
        result = found.failed(report) if isinstance(report, Failure) else found.conformed(report)
        place = re.search(r"CUDA device \d+", device)
        found.rows.append((f"conformance of {name}{f' on {place[0]}' if place else ''}", result))
        process.close()  # Its library gives back the card's memory only then.

    end = monotonic() + 60 * options.minutes
    for done, name in enumerate(opened):
        seconds = (end - monotonic()) / (len(opened) - done)
        yield from _timings(found, name, options.workloads, seconds, process)
        process.close()
    if opened and options.framework_sizes:
        yield "Comparing the frameworks"
        names = ["numpy", "numba-cpu", *opened]
        found.frameworks = compare_frameworks(
            names, options.framework_sizes, default_cores(), QUICK
        )
        for row in found.frameworks.frameworks:
            if row.status != "ok":
                reference = found.failed(failure_of(f"Its status is {row.status}.", row.problem))
                found.rows.append((f"{row.backend}, {row.level} {row.rule}", reference))


def _timings(
    found: Findings, name: str, workloads: Sequence[Workload], seconds: float, process: Isolated
) -> Iterator[str]:
    end, share = monotonic() + seconds, seconds / len(workloads)
    for workload in workloads:
        yield f"Timing {name} at {workload}"
        if (left := end - monotonic()) < share / 2 or left <= 0:
            found.speeds.append((name, workload, "no time was left"))
            continue
        timing = partial(measuring.speeds, name, workload, _TIMED_SHARE * share)
        speeds = process.call(timing, min(left, _MOST_SHARES * share))
        result = found.failed(speeds) if isinstance(speeds, Failure) else speeds
        found.speeds.append((name, workload, result))


def _commit() -> str:
    with suppress(OSError, subprocess.CalledProcessError):
        # Tags are left out, as they may be named after someone.
        command = ["git", "describe", "--always", "--dirty", "--exclude=*"]
        folder = Path(__file__).parent
        return subprocess.check_output(
            command, cwd=folder, text=True, stderr=subprocess.DEVNULL
        ).strip()
    return "unknown"
