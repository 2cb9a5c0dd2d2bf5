"""What the commands for sweeps share."""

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
    """Yield the `progress` argument for a sweep into a folder."""
    try:
        with showing_notes(), progress_bar("Sweeping") as update:
            yield lambda fraction: update(fraction, 1)
    except KeyboardInterrupt:
        note("Stopped. Finished instances are saved, and the same command resumes.")
        raise


def print_summary(result: "Sweep", as_json: bool) -> None:
    from bml.sweeps.display import short_table

    if as_json:
        print_json(records(result.summary))
    else:
        print_frame(short_table(result.summary))


def note_if_partial(result: "Sweep") -> None:
    if not result.complete:
        note(f"The sweep is partial: {result.summary['missing'].sum():,} instances are missing.")


def print_frame(frame: "pd.DataFrame") -> None:
    print_table(list(frame.columns), frame.itertuples(index=False))


def records(frame: "pd.DataFrame") -> list[Any]:
    """Rows for JSON, which has null but no NaN."""
    return frame.astype(object).where(frame.notna(), None).to_dict("records")
