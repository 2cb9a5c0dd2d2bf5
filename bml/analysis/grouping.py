"""Splits a table of points by their shape and noise."""

import pandas as pd

from bml.model.model import Model, model_of


def rows_by_model(table: pd.DataFrame) -> dict[Model, pd.DataFrame]:
    models = pd.Series([model_of(row) for row in table.to_dict("records")], table.index)
    return {model: table[models == model] for model in sorted(set(models))}
