"""Draws a column of a table of points as a heat map against two parameters."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from bml.analysis.coordinates import coordinates_of, distinct
from bml.figures.panels import LayoutOptions, axis_label, labelled_ranks, laid_out
from bml.figures.style import DRIFTING, VERMILION
from bml.figures.summaries import DRIFT_LABEL, column_label, drifting_in

# Black would vanish on dark cells.
_RING: dict[str, Any] = DRIFTING | {"markeredgecolor": VERMILION}
_MAY_BE_NONE = "rule", "inflow"
_MOST_LETTERS_ACROSS = 30
"""The most characters that fit side by side in the labels of an x axis."""


def heat_map(
    table: pd.DataFrame, column: str, against: tuple[str, str], options: LayoutOptions
) -> Figure | None:
    """Draw a cell for each pair of values, in their order. Other parameters get panels."""
    points = [coordinates_of(row) for row in table.to_dict("records")]
    is_placed = [all(p[k] is not None or k in _MAY_BE_NONE for k in against) for p in points]
    table, points = table.loc[is_placed], [p for p, x in zip(points, is_placed, strict=True) if x]
    values = table[column].to_numpy(float, na_value=np.nan)
    if not len(finite := values[np.isfinite(values)]):
        return None
    across, up = against
    x_values, y_values = distinct(points, across), distinct(points, up)
    x = np.array([x_values.index(point[across]) for point in points])
    y = np.array([y_values.index(point[up]) for point in points])
    scale, is_drifting = Normalize(finite.min(), finite.max()), drifting_in(table, column)
    label = column_label(table, column).removesuffix(", with 95 % interval")
    x_ticks, x_labels = labelled_ranks(across, x_values)
    with laid_out(
        points,
        [axis_label(up)],
        options,
        x_label=axis_label(across),
        in_colour=False,
        placed=against,
    ) as layout:
        for members, [axes], *_ in layout.traces:
            cells = np.full((len(y_values), len(x_values)), np.nan)
            cells[y[members], x[members]] = values[members]
            mesh = axes.pcolormesh(
                np.arange(len(x_values) + 1) - 0.5,
                np.arange(len(y_values) + 1) - 0.5,
                cells,
                norm=scale,
            )
            if ringed := [k for k in members if is_drifting[k]]:
                axes.plot(x[ringed], y[ringed], **_RING)
            is_crowded = len(" ".join(x_labels)) > _MOST_LETTERS_ACROSS
            axes.set_xticks(x_ticks, x_labels, rotation=90 if is_crowded else 0)
            axes.set_yticks(*labelled_ranks(up, y_values))
        axes.figure.colorbar(mesh, ax=layout.panels, label=label)
        if is_drifting.any():
            layout.explain(DRIFT_LABEL, **_RING)
    return layout.figure
