"""The measurements of a run as CSV."""

import csv
from pathlib import Path

from bml._util.atomic import atomic_path
from bml.runs.run import Run

COLUMNS = ("t", "d_parallel", "d_perp", "moves", "D_parallel", "D_perp", "D", "velocity")
_ROWS_AT_ONCE = 2**14


def write_series(path: Path, run: Run) -> None:
    """Write one row per sample. Floats get the shortest digits that read back exactly."""
    columns = [getattr(run, name) for name in COLUMNS]
    with atomic_path(path) as partial, partial.open("w", encoding="ascii", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for first in range(0, len(run.t), _ROWS_AT_ONCE):
            parts = [column[first : first + _ROWS_AT_ONCE].tolist() for column in columns]
            writer.writerows(zip(*parts, strict=True))
