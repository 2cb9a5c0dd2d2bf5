"""The result of a sweep, finished or not."""

import os
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from bml._util import checks
from bml._util.errors import InputValueError
from bml.model import Model
from bml.sweeps.parameters import Point, point_name
from bml.sweeps.statistics.ensemble_sums import EnsembleSums, labelled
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
        """Return one ensemble: means and standard errors by `t`, and outcomes by `instance`."""
        import xarray as xr

        name = point_name(Model.square(size), checks.fraction("density", density))
        if name not in self._points:
            known = ", ".join(f"({p.model.size}, {p.density:g})" for p in self._points.values())
            raise InputValueError(f"the sweep has no point ({size}, {density}); it has {known}")
        point = self._points[name]
        if not (ensemble := self._read(point)):
            raise InputValueError(f"no instance of the point ({size}, {density}) has finished yet")
        return xr.Dataset(labelled(point, ensemble, with_means=True), attrs=attributes(point))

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
    lines = [
        summarise(point, folder.read(point, with_sums=False).ensemble.rows, wanted)
        for point, wanted in manifest.request.instances.items()
    ]
    return Sweep(manifest, lines, folder.ensemble, folder.path)
