"""The points of a sweep as tidy tables, by time or by instance."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import pandas as pd

from bml._util.atomic import atomic_path
from bml.model.model import model_of
from bml.model.parameters import AXES, in_column_order
from bml.sweeps.statistics.variables import VARIABLES

if TYPE_CHECKING:
    import xarray as xr

Dimension = Literal["t", "instance"]

_LABELS = ["size", "rows", "columns", *AXES]


def whole(points: Iterable["xr.Dataset"], by: Dimension) -> pd.DataFrame:
    parts = [_table(point, by) for point in points]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_columns(by))


def write_csv(path: Path, points: Iterable["xr.Dataset"], by: Dimension) -> None:
    """Only one point is held at a time."""
    with atomic_path(path) as partial, partial.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(_columns(by)) + "\n")
        for point in points:
            _table(point, by).to_csv(file, header=False, index=False, lineterminator="\n")


def _columns(by: Dimension) -> list[str]:
    first, *others = (name for name, v in VARIABLES.items() if v.dimensions == (by,))
    return in_column_order([*_LABELS, first, *(["cycles"] if by == "t" else []), *others])


def _table(point: "xr.Dataset", by: Dimension) -> pd.DataFrame:
    values = {name: variable.to_numpy() for name, variable in point.variables.items()}
    values["cycles"] = values["t"] / model_of(point.attrs).cycle
    values |= point.attrs
    return pd.DataFrame({name: values[name] for name in _columns(by)})
