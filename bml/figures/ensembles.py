"""Figures of a sweep's curves, fits and runs. A function returns None if it has nothing to draw."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bml.analysis import Fit
from bml.figures.curves import FIT_STYLE, LABELS, TIME_LABEL, Curves, draw_fit, draw_series
from bml.figures.panels import LayoutOptions, laid_out, main_axis
from bml.figures.style import save_figure

TAU_LABEL = r"$\tau_\perp$ (cycles), with 95 % interval"


def save_png_and_pdf(figure: Figure, stem: Path) -> list[Path]:
    paths = [stem.with_name(f"{stem.name}.{suffix}") for suffix in ("png", "pdf")]
    for path in paths:
        save_figure(figure, path)
        figure.set_layout_engine("none")  # The layout is found once, and serves both.
    return paths


def series_figure(points: Sequence[Curves], name: str, options: LayoutOptions) -> Figure | None:
    """Draw the ensemble mean `name` against time. D_perp is drawn with its fits."""
    if not (points := [curves for curves in points if curves.visible(name).any()]):
        return None
    coordinates, starts = [curves.coordinates for curves in points], []
    with laid_out(coordinates, [LABELS[name]], options, x_label=TIME_LABEL) as layout:
        for [index], [axes], _, colour, _ in layout.traces:
            draw_series(axes, points[index], name, colour)
            if name == "D_perp" and isinstance(fit := points[index].fit, Fit):
                draw_fit(axes, fit)
                starts.append(fit.window[0])
        if starts:
            layout.panels[0].set_xlim(left=min(starts) / 10)
            layout.explain("fit", **FIT_STYLE)
    return layout.figure


def settling_figure(points: Sequence[Curves], options: LayoutOptions) -> Figure | None:
    """Draw the cumulative distribution of the time to free flow."""
    if not (points := [curves for curves in points if curves.tells_free_flow]):
        return None
    coordinates = [curves.coordinates for curves in points]
    with laid_out(coordinates, ["fraction in free flow"], options, x_label=TIME_LABEL) as layout:
        for [index], [axes], _, colour, _ in layout.traces:
            times = np.sort(points[index].cycles_to_free_flow)
            edges = np.unique([0, *times[np.isfinite(times)], points[index].cycles[-1]])
            fraction = times.searchsorted(edges, side="right") / len(times)
            axes.step(edges, fraction, where="post", color=colour)
        layout.panels[0].set_ylim(-0.03, 1.03)
    return layout.figure


def survival_figure(points: Sequence[Curves], options: LayoutOptions) -> Figure | None:
    """Draw the share of runs in neither free flow nor a jam against time, with its 95 % band."""
    from scipy.stats import CensoredData, ecdf

    if not (points := [c for c in points if np.isfinite(c.cycles_to_settle).any()]):
        return None
    coordinates = [curves.coordinates for curves in points]
    with laid_out(coordinates, ["share still unsettled"], options, x_label=TIME_LABEL) as layout:
        for [index], [axes], _, colour, _ in layout.traces:
            times, end = points[index].cycles_to_settle, points[index].cycles[-1]
            runs = CensoredData.right_censored(np.nan_to_num(times, nan=end), np.isnan(times))
            survival = ecdf(runs).sf
            t = np.union1d(0, survival.quantiles)
            with warnings.catch_warnings(action="ignore"):  # The band has no width at 0 and 1.
                band = survival.confidence_interval(method="log-log")
            axes.step(t, survival.evaluate(t), where="post", color=colour)
            low, high = band.low.evaluate(t), band.high.evaluate(t)
            axes.fill_between(t, low, high, step="post", color=colour, alpha=0.2, linewidth=0)
        fewest = 1 / max(len(curves.cycles_to_settle) for curves in points)
        layout.panels[0].set(yscale="log", ylim=(fewest / 2, 1.2))
    return layout.figure


def observed_figure(points: Sequence[Curves], name: str, options: LayoutOptions) -> Figure | None:
    """Draw the mean of an observed number against time, with its standard error."""
    if not (points := [curves for curves in points if name in curves.observed]):
        return None
    coordinates = [curves.coordinates for curves in points]
    with laid_out(coordinates, [name], options, x_label=TIME_LABEL) as layout:
        for [index], [axes], _, colour, marker in layout.traces:
            axes.errorbar(*points[index].observed[name], color=colour, marker=marker)
    return layout.figure


def relaxation_figure(points: Sequence[Curves], options: LayoutOptions) -> Figure | None:
    """Draw τ with its 95 % interval, for the points that have a fit."""
    against = main_axis([curves.coordinates for curves in points])
    if not (points := [curves for curves in points if curves.fit]):
        return None
    coordinates = [curves.coordinates for curves in points]
    with laid_out(coordinates, [TAU_LABEL], options, against=against) as layout:
        for members, [axes], _, colour, marker in layout.traces:
            draw_taus(axes, [points[k] for k in members], against, color=colour, marker=marker)
        layout.panels[0].set_ylim(bottom=0)
    return layout.figure


def draw_taus(axes: Axes, points: Sequence[Curves], against: str, **style: Any) -> None:
    fitted = [
        (curves.coordinates[against], curves.fit.tau, *curves.fit.tau_interval)
        for curves in points
        if isinstance(curves.fit, Fit)
    ]
    if fitted:
        x, tau, low, high = np.transpose(fitted)
        axes.errorbar(x, tau, [tau - low, high - tau], **style)


def periods_figure(points: Sequence[Curves], options: LayoutOptions) -> Figure | None:
    """Draw the velocity and the period of each periodic run."""
    against = main_axis([c.coordinates for c in points if c.model.is_deterministic])
    if not (points := [curves for curves in points if curves.periods.size]):
        return None
    coordinates = [curves.coordinates for curves in points]
    labels = ["velocity over a period", "period (steps)"]
    options = options._replace(fewest_points=1) if len(points[0].periods) > 1 else options
    with laid_out(coordinates, labels, options, against=against) as layout:
        for members, (left, right), _, colour, marker in layout.traces:
            x = [coordinates[k][against] for k in members for _ in points[k].periods]
            period, velocity = np.concatenate([points[k].periods for k in members]).T
            left.plot(x, velocity, marker, color=colour, alpha=0.5)
            right.semilogy(x, period, marker, color=colour, alpha=0.5)
    return layout.figure
