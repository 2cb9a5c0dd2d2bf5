"""The points of a sweep as tidy tables: by time, by instance or by stall."""

from collections.abc import Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from bml._util.atomic import atomic_path
from bml.model.model import model_of
from bml.model.parameters import AXES, OPTIONAL_AXES, in_column_order
from bml.runs.settling import FREE_FLOW, OUTCOMES
from bml.sweeps.statistics.variables import variables_for

if TYPE_CHECKING:
    import xarray as xr

Dimension = Literal["t", "instance", "stall"]


class SweepTable(NamedTuple):
    points: Iterable["xr.Dataset"]
    by: Dimension
    used: Collection[str]
    """The parameters that some point uses."""

    def whole(self) -> pd.DataFrame:
        parts = list(map(self._part, self.points))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=self._columns)

    def write_csv(self, path: Path) -> None:
        """Only one point is held at a time."""
        with atomic_path(path) as partial, partial.open("w", encoding="ascii", newline="") as file:
            file.write(",".join(self._columns) + "\n")
            for point in self.points:
                self._part(point).to_csv(file, header=False, index=False, lineterminator="\n")

    @property
    def _columns(self) -> list[str]:
        axes = [name for name in AXES if name not in OPTIONAL_AXES or name in self.used]
        names = [k for k, v in variables_for(self.used).items() if v.dimensions == (self.by,)]
        if self.by == "t":
            names.insert(1, "cycles")
        elif self.by == "stall":
            names = ["instance", "stall", "lost_moves", "duration", "outcome"]
        return in_column_order(["size", "rows", "columns", *axes, *names])

    def _part(self, point: "xr.Dataset") -> pd.DataFrame:
        values = {name: variable.to_numpy() for name, variable in point.variables.items()}
        values["cycles"] = values["t"] / model_of(point.attrs).cycle
        values |= point.attrs | (_by_stall(values) if self.by == "stall" else {})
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
