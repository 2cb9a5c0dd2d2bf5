"""Builds and groups the tables that have a row for each point of a sweep."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bml._util.arrays import Flags
from bml.model.model import Model, model_of
from bml.model.parameters import OPTIONAL_AXES, PARAMETERS, in_column_order

_DEFAULTS = {
    name: float("nan" if (x := PARAMETERS[name].default) is None else x) for name in OPTIONAL_AXES
}


def table_of(rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """Build a DataFrame in the standard column order, with defaults for missing parameters."""
    table = pd.DataFrame(list(rows))
    table = table[in_column_order(table.columns)].fillna(_DEFAULTS)
    is_unknown = "drifting" in table and table["drifting"].isna().any()
    return table.astype({"drifting": "boolean"}) if is_unknown else table


def known_to_drift(table: pd.DataFrame) -> Flags:
    """Return the column `drifting` as plain booleans, with False where it is unknown."""
    return np.asarray(table["drifting"].fillna(False), bool)


def late_window_text(summary: pd.DataFrame) -> str:
    """Return a text such as "cycles 50 to 100", which covers the late windows of all points."""
    return f"cycles {summary['late_from'].min():,.6g} to {summary['late_to'].max():,.6g}"


def rows_by_model(table: pd.DataFrame) -> dict[Model, pd.DataFrame]:
    models = pd.Series([model_of(row) for row in table.to_dict("records")], table.index)
    return {model: table[models == model] for model in sorted(set(models))}


class Summarised(Protocol):
    """Any object with a sweep's `summary` table, such as a `Sweep`."""

    summary: pd.DataFrame


def observed_numbers(sweep: Summarised) -> list[str]:
    """Return the names of the observed values that are numbers rather than arrays."""
    functions = getattr(sweep, "parameters", {}).get("observe", ())
    columns = (name for name in sweep.summary.columns if not name.endswith("_sem"))
    return sorted(name for name in columns if name.partition(".")[0] in functions)
