"""The points of a sweep as tidy tables: by time, by instance, by stall or by observation."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bml._util.atomic import atomic_path
from bml._util.spreadsheets import csv_text
from bml.model.model import model_of, rule_labels
from bml.model.parameters import AXES, OPTIONAL_AXES, in_column_order
from bml.runs.settling import FREE_FLOW, OUTCOMES
from bml.sweeps.statistics.variables import variables_for

if TYPE_CHECKING:
    import xarray as xr

Dimension = Literal["t", "instance", "stall", "t_observed"]

_ROWS_AT_ONCE = 2**16


class SweepTable(NamedTuple):
    points: Iterable["xr.Dataset"]
    by: Dimension
    used: Collection[str]
    """The names of the parameters that differ from their defaults at some point."""
    rule_columns: Sequence[str] = ()
    observed: Sequence[str] = ()

    def whole(self) -> pd.DataFrame:
        parts = list(map(self._part, self.points))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=self._columns)

    def write_csv(self, path: Path) -> None:
        """Write the table as CSV, holding only one point in memory at a time."""
        with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
            file.write(",".join(self._columns) + "\n")
            for point in self.points:
                table = self._part(point)
                for first in range(0, len(table), _ROWS_AT_ONCE):
                    file.write(csv_text(table[first : first + _ROWS_AT_ONCE], header=False))

    @property
    def _columns(self) -> list[str]:
        axes = [name for name in AXES if name not in OPTIONAL_AXES or name in self.used]
        names = [k for k, v in variables_for(self.used).items() if v.dimensions == (self.by,)]
        if self.by == "t":
            names.insert(1, "cycles")
        elif self.by == "stall":
            names = ["instance", "stall", "lost_moves", "duration", "outcome"]
        elif self.by == "t_observed":
            names = ["instance", "t", "cycles", *self.observed]
        return in_column_order(["size", "rows", "columns", *axes, *self.rule_columns, *names])

    def _part(self, point: "xr.Dataset") -> pd.DataFrame:
        values: dict[Any, Any] = {name: x.to_numpy() for name, x in point.variables.items()}
        if self.by == "t_observed":
            values |= {
                k: values[k].ravel() if values[k].ndim == 2 else np.nan for k in self.observed
            }
            pairs = np.meshgrid(values["instance"], values["t_observed"], indexing="ij")
            values["instance"], values["t"] = map(np.ravel, pairs)
        values["cycles"] = values["t"] / (model := model_of(point.attrs)).cycle
        by_stall = _by_stall(values) if self.by == "stall" else {}
        values |= point.attrs | rule_labels(model) | by_stall
        return pd.DataFrame({name: values.get(name, np.nan) for name in self._columns})


def _by_stall(values: dict[Any, Any]) -> dict[str, Any]:
    took_place = ~np.isnan(values["lost_moves"])
    chain, stall = np.nonzero(took_place)
    is_last = stall == took_place.sum(axis=1)[chain] - 1
    return {
        "instance": values["instance"][chain],
        "stall": stall,
        "lost_moves": values["lost_moves"][took_place].astype(np.int64),
        "duration": values["duration"][took_place].astype(np.int64),
        "outcome": np.where(is_last, values["last_avalanche"][chain], OUTCOMES[FREE_FLOW]),
    }
