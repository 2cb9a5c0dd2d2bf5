"""The figures of a sweep's curves and fits. Each function draws one, and the caller saves it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from bml.analysis import Fit
from bml.figures.curves import DENSITY_LABEL, LABELS, TIME_LABEL, Curves, draw_fit, draw_series
from bml.figures.panels import by_model_and_density, styles
from bml.figures.style import model_label, new_figure, save_figure


def save_png_and_pdf(figure: Figure, stem: Path) -> list[Path]:
    paths = [stem.with_suffix(".png"), stem.with_suffix(".pdf")]
    for path in paths:
        save_figure(figure, path)
        figure.set_layout_engine("none")  # The layout is found once, and serves both.
    return paths


def series_figure(points: Sequence[Curves], name: str) -> Figure:
    """One of the means against time; D_perp comes with its fits."""
    with by_model_and_density(points, TIME_LABEL, LABELS[name]) as (figure, places):
        for curves, axes, colour in places:
            draw_series(axes, curves, name, colour)
            if name == "D_perp" and isinstance(curves.fit, Fit):
                draw_fit(axes, curves.fit)
        starts = [curves.fit.window[0] for curves in points if isinstance(curves.fit, Fit)]
        if name == "D_perp" and starts:
            figure.axes[0].set_xlim(left=min(starts) / 10)
    return figure


def settling_figure(points: Sequence[Curves]) -> Figure:
    """The cumulative distribution of the time to free flow."""
    with by_model_and_density(points, TIME_LABEL, "fraction in free flow") as (figure, places):
        for curves, axes, colour in places:
            if not curves.model.is_deterministic:
                continue
            times = np.sort(curves.cycles_to_free_flow)
            edges = np.unique([0, *times[np.isfinite(times)], curves.cycles[-1]])
            fraction = times.searchsorted(edges, side="right") / len(times)
            axes.step(edges, fraction, where="post", color=colour)
            axes.set_ylim(-0.03, 1.03)
    return figure


def relaxation_figure(points: Sequence[Curves]) -> Figure:
    """τ against density with its 95 % interval, for the points that have a fit."""
    with new_figure(4.4, 3.2) as figure:
        label = r"$\tau_\perp$ (cycles), with 95 % interval"
        axes = figure.add_subplot(xlabel=DENSITY_LABEL, ylabel=label)
        for model, (colour, marker) in styles([curves.model for curves in points]).items():
            fitted = [
                (curves.density, curves.fit.tau, *curves.fit.tau_interval)
                for curves in points
                if curves.model == model and isinstance(curves.fit, Fit)
            ]
            if fitted:
                p, tau, low, high = np.transpose(fitted)
                errors = [tau - low, high - tau]
                axes.errorbar(p, tau, errors, color=colour, marker=marker, label=model_label(model))
                axes.legend(loc="upper left")
        axes.set_ylim(bottom=0)
    return figure
