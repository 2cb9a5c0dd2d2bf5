"""Tables that have a row for each point of a sweep."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from bml.model.model import Model, model_of
from bml.model.parameters import OPTIONAL_AXES, PARAMETERS, in_column_order

_DEFAULTS = {
    name: float("nan" if (x := PARAMETERS[name].default) is None else x) for name in OPTIONAL_AXES
}


def table_of(rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """An optional axis is a column if any row has it. The other rows then get its default."""
    table = pd.DataFrame(list(rows))
    return table[in_column_order(table.columns)].fillna(_DEFAULTS)


def rows_by_model(table: pd.DataFrame) -> dict[Model, pd.DataFrame]:
    models = pd.Series([model_of(row) for row in table.to_dict("records")], table.index)
    return {model: table[models == model] for model in sorted(set(models))}
