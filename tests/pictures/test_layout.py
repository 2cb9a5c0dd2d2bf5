from itertools import combinations, product

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from bml.analysis.coordinates import coordinates_of, select_rows
from bml.figures.panels import LayoutOptions, laid_out, main_axis
from bml.model.parameters import AXES


def grid(**axes):
    axes = {"size": [8], "density": [0.3]} | axes
    return [coordinates_of(dict(zip(axes, x, strict=True))) for x in product(*axes.values())]


def layout_of(points, against=None, **options):
    with laid_out(points, ["y"], LayoutOptions(**options), against=against) as layout:
        for trace in layout.traces:
            x = [points[k][against or "density"] for k in trace.members]
            trace.panels[0].plot(x, x)
    return layout


@pytest.mark.parametrize(
    ("axes", "coloured", "panels"),
    [
        ({}, None, 1),
        ({"size": [8, 16], "density": [0.1, 0.2]}, "density", 2),
        ({"size": [8, 16, 32], "density": [0.1, 0.2]}, "size", 2),
        ({"density": [0.1, 0.2, 0.3], "skip": [0, 0.1]}, "skip", 3),
        ({"density": np.linspace(0, 1, 20), "skip": [0, 0.1]}, "density", 2),
        *(({name: [0.1, 0.2]}, name, 1) for name in AXES),
    ],
)
def test_colours_and_panels_follow_what_varies(axes, coloured, panels):
    layout = layout_of(points := grid(**axes))
    assert (layout.coloured, len(layout.panels)) == (coloured, panels)
    assert len({(trace.panels[0], trace.colour) for trace in layout.traces}) == len(points)


def test_the_user_may_choose_the_colours():
    layout = layout_of(grid(density=[0.1, 0.2], skip=[0, 0.1]), colour_by="density")
    assert [axes.get_title() for axes in layout.panels] == ["skip = 0", "skip = 0.1"]


def test_the_x_axis_is_the_density_unless_only_something_else_varies():
    assert main_axis(grid(density=[0.1, 0.2], h_share=[0.1, 0.2, 0.3])) == "density"
    assert main_axis(grid(size=[8, 16], h_share=[0.1, 0.2])) == "h_share"


def test_many_values_get_a_colour_bar_whose_labels_are_true():
    densities = [k / 100 for k in range(50)]
    layout = layout_of(grid(density=densities))
    bar = layout.figure.axes[1]
    colours = bar.collections[-1].to_rgba(bar.get_yticks())
    assert (layout.figure.legends, len(colours)) == ([], 10)
    for colour, label in zip(colours, bar.get_yticklabels(), strict=True):
        assert tuple(colour) == layout.traces[densities.index(float(label.get_text()))].colour


def test_tick_labels_do_not_collide_over_many_decades():
    skips = [0, *np.geomspace(2e-9, 0.5, 12)]
    layout = layout_of(grid(size=[8, 16], density=[0.1, 0.2], skip=skips), against="skip")
    FigureCanvasAgg(layout.figure).draw()
    boxes = [label.get_window_extent() for label in layout.panels[0].get_xticklabels()]
    assert len(boxes) > 3
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_a_figure_says_if_it_cannot_hold_all_points(monkeypatch):
    monkeypatch.setattr("bml.figures.panels._MOST_PANELS", 2)
    with pytest.warns(UserWarning, match="select by size"):
        layout = layout_of(grid(size=[8, 16, 32], skip=[0, 0.1]))
    assert "only the first 2 of 3" in layout.figure.get_suptitle()


def test_points_are_selected_by_either_name(mixed):
    rows = select_rows(mixed.summary, {"densities": np.float32([0.15]), "inflow": None})
    assert rows[["density", "h_share"]].to_numpy().tolist() == [[0.15, 0.3], [0.15, 0.5]]
    assert rows["inflow"].isna().all()
    with pytest.raises(ValueError, match="no point with size 8x9"):
        select_rows(mixed.summary, {"size": (8, 9)})
    with pytest.raises(ValueError, match="together"):
        select_rows(mixed.summary.iloc[[0, -1]], {"density": 0.15, "inflow": 0.4})


def test_one_panel_goes_into_the_users_axes(mixed):
    figure = Figure()
    mine, other = figure.subplots(2)
    assert mixed.plot(ax=mine, density=0.7, h_share=0.3) is figure
    assert (len(mine.lines), len(other.lines), figure.legends) == (3, 0, [])
    assert len(mine.get_legend().get_texts()) == 3
    with pytest.raises(ValueError, match="2 panels; leave out ax, or select one h_share"):
        mixed.plot(ax=other, density=0.7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"figure": "speed"}, "choose from distance, parallel"),
        ({"figure": "duration"}, "needs a sweep with stalls"),
        ({"figure": "inflow", "inflow": None}, "needs open edges"),
        ({"figure": "perp", "window": (3, 1)}, "the window must"),
        ({"power_law": (1, 9)}, "lost_moves and duration"),
        ({"seed": 1}, "cannot select by 'seed'"),
        ({"density": []}, "must not be empty"),
        ({"density": "low"}, "must be a number"),
        ({"density": 0.7, "h_share": 0.3, "ax": 1}, "one Matplotlib Axes"),
    ],
)
def test_bad_arguments_name_their_cause(mixed, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mixed.plot(**arguments)
