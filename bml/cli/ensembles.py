"""Options and output helpers that are shared by the commands which run or read sweeps."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated, Any

import typer

from bml.cli.options import integer_option
from bml.cli.output import note, print_json, print_table, progress_bar, showing_notes

if TYPE_CHECKING:
    import pandas as pd

    from bml.sweeps.result import Sweep

Workers = Annotated[
    int | None,
    integer_option("--workers", "N", "CPU cores to use on this machine.  [default: all]"),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Compute on the Dask cluster at tcp://HOST:PORT."),
]


@contextmanager
def watching_sweep() -> Iterator[Callable[[float], None]]:
    """Show a sweep's progress bar, and yield its callback. On Ctrl-C, say how to resume."""
    try:
        with showing_notes(), progress_bar("Sweeping") as update:
            yield lambda fraction: update(fraction, 1)
    except KeyboardInterrupt:
        note("Stopped. Finished instances are saved, and the same command resumes.")
        raise


def print_summary(result: "Sweep", as_json: bool) -> None:
    from bml.analysis.ensemble_tests import DRIFT_ADVICE
    from bml.sweeps.display import remarks_on_late_values, short_table

    if as_json:
        rows = records(result.summary)
        print_json([row | {"advice": DRIFT_ADVICE} if row["drifting"] else row for row in rows])
    else:
        print_frame(short_table(result))
        for remark in remarks_on_late_values(result.summary):
            print(remark)


def note_if_partial(result: "Sweep") -> None:
    if not result.complete:
        note(f"The sweep is partial: {result.summary['missing'].sum():,} instances are missing.")


def print_frame(frame: "pd.DataFrame") -> None:
    print_table(list(frame.columns), frame.itertuples(index=False))


def records(frame: "pd.DataFrame") -> list[Any]:
    """Return a table's rows for JSON, with None in place of NaN."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")
