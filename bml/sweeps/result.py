"""The result of a sweep, finished or not."""

import os
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bml._util import checks
from bml._util.errors import InputValueError
from bml.model import Model
from bml.sweeps import tables
from bml.sweeps.parameters import Point, point_name
from bml.sweeps.statistics.ensemble_sums import EnsembleSums, labelled, missing_ranges
from bml.sweeps.statistics.summary import SummaryRow, summarise
from bml.sweeps.statistics.variables import attributes
from bml.sweeps.storage.folder import Folder
from bml.sweeps.storage.manifest import Manifest

if TYPE_CHECKING:
    import xarray as xr


class Sweep:
    """What `sweep` and `open_sweep` return.

    Attributes:
        summary: A row for each point, as in summary.csv.
        parameters: The `cycles`, `seed` and `every` that all points share.
        provenance: For each call that added work: when, how long, on what, with which versions.
        path: The folder, or None for a sweep in memory.
    """

    def __init__(
        self,
        manifest: Manifest,
        lines: list[SummaryRow],
        read: Callable[[Point], EnsembleSums],
        path: Path | None,
    ) -> None:
        self.summary = pd.DataFrame(lines)
        self.parameters: dict[str, Any] = asdict(manifest.request.settings)
        self.provenance = deepcopy(manifest.provenance)
        self.path = path
        self._points = {point.name: point for point in manifest.request.instances}
        self._lines = lines
        self._read = read

    @property
    def complete(self) -> bool:
        """Whether every instance that was asked for is there."""
        return not any(line["missing"] for line in self._lines)

    def point(self, size: int, density: float) -> "xr.Dataset":
        """Return one ensemble: means and standard errors by `t`, and outcomes by `instance`.

        For tables use `curves` and `runs`. A Dataset's own `to_dataframe` makes a row for every
        combination of its three dimensions, which can be hundreds of millions.
        """
        import xarray as xr

        point = self._find(Model.square(size), checks.fraction("density", density))
        if not (ensemble := self._read(point)):
            raise InputValueError(f"no instance of the point ({size}, {density}) has finished yet")
        return xr.Dataset(labelled(point, ensemble, with_means=True), attrs=attributes(point))

    def _find(self, model: Model, density: float) -> Point:
        if exact := self._points.get(point_name(model, density)):
            return exact
        points = self._points.values()
        # Either density may have been through a float32.
        near = [
            p for p in points if (p.model, np.float32(p.density)) == (model, np.float32(density))
        ]
        if len(near) == 1:
            return near[0]
        known = ", ".join(f"({p.model.size}, {p.density:.12g})" for p in points)
        raise InputValueError(f"the sweep has no point ({model.size}, {density}); it has {known}")

    def curves(self) -> pd.DataFrame:
        """Return the means and their standard errors, with a row for each point and time."""
        return tables.whole(self.points(), "t")

    def runs(self) -> pd.DataFrame:
        """Return how each run ended, with a row for each point and instance."""
        return tables.whole(self.points(), "instance")

    def points(self) -> Iterator["xr.Dataset"]:
        """Yield, one at a time, each point that has a finished instance."""
        for line in self._lines:
            if line["instances"]:
                yield self.point(int(line["size"]), line["density"])

    def __repr__(self) -> str:
        instances = sum(line["instances"] for line in self._lines)
        settings = "".join(f"{name}={value!r}, " for name, value in self.parameters.items())
        return (
            f"Sweep(points={len(self._lines)}, instances={instances}, {settings}"
            f"complete={self.complete}, path={self.path and str(self.path)!r})"
        )

    def _repr_html_(self) -> str:
        from bml.sweeps.display import as_html

        return as_html(repr(self), self.summary, self.points())


def open_sweep(path: str | os.PathLike[str]) -> Sweep:
    """Read a sweep folder without changing it. The sweep may be partial, or still running.

    Raises:
        ValueError: The folder holds no sweep, or one in a newer format.
    """
    folder = Folder(path)
    manifest = folder.manifest()
    folder.report_strays(manifest.request)
    lines = []
    for point, wanted in manifest.request.instances.items():
        rows = folder.read(point, with_sums=False).ensemble.rows
        lines.append(summarise(point, rows, missing_ranges(rows, wanted)))
    return Sweep(manifest, lines, folder.ensemble, folder.path)
