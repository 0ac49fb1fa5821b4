"""Plots of a front with three objectives. A line joins the weights of one price b."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qtmjax.reports.styles import (
    FAILED,
    METHOD_STYLES,
    RETURN,
    against_power,
    efficiency_label,
    heats,
)
from qtmjax.results import statistics
from qtmjax.results.points import Point
from qtmjax.results.record import Record
from qtmjax.support.checks import InputError

VARIANCE = r"power variance $\Delta P$  [energy$^3$ / $\hbar$]"
RATIO = r"uncertainty ratio $2 \langle P \rangle^2 / (\langle \Sigma \rangle \Delta P)$"
LIGHTEST = 0.8  # of the colour map, whose end is too pale for a line
LARGEST_DISC = 700  # its area, in points²
MOST_NAMED = 6  # prices in a legend; the colours of the others lie between


def _colours(front: Record) -> dict[float, Any]:
    shades = colormaps["plasma"](np.linspace(0, LIGHTEST, len(front.prices)))
    return dict(zip(front.prices, shades, strict=True))


def _series(front: Record) -> Iterator[tuple[list[statistics.Summary], dict[str, Any]]]:
    """Yield the rows of each method and price, with their style."""
    for method in front.methods:
        rows = front.summary(method)
        for b, colour in _colours(front).items():
            style = METHOD_STYLES[method] | {"color": colour, "linewidth": 1}
            yield [row for row in rows if row.b == b], style


def _values(points: Sequence[Point], *names: str) -> np.ndarray:
    """Return a row for each quantity, over the points that work and have them all."""
    scores = (point.score for point in statistics.working(points)[0] if point.score)
    values = np.array([[score[n] for n in names] for score in scores], float)
    values = values.reshape(-1, len(names))
    return values[np.isfinite(values).all(1)].T


def _best_against_power(axes: Axes, front: Record, name: str, label: str) -> None:
    for rows, style in _series(front):
        axes.plot(*_values([row.best for row in rows], "power", name), **style)
    against_power(axes, front.problem, label)


def _returns(axes: Axes, front: Record) -> None:
    for rows, style in _series(front):
        c, mean, spread, failed = np.array([(r.c, r.mean, r.spread, r.failed) for r in rows]).T
        axes.errorbar(c, mean, spread if spread.any() else None, **style)
        axes.plot(c[failed > 0], mean[failed > 0], **FAILED)
    axes.set(xlabel="weight $c$", ylabel=RETURN)


def _discs(axes: Axes, front: Record) -> None:
    """Draw the best method's cycles as discs whose areas are their variances, like error bars."""
    best, names = [row.best for row in front.summary()], ("power", "efficiency", "power_variance")
    largest = _values(best, *names)[2].max(initial=0) or 1
    for b, colour in _colours(front).items():
        power, efficiency, variance = _values([p for p in best if p.b == b], *names)
        axes.plot(power, efficiency, ".-", color=colour, linewidth=1, markersize=3)
        areas = LARGEST_DISC * variance / largest
        axes.scatter(power, efficiency, areas, color=colour, alpha=0.35, linewidths=0)
    axes.margins(0.1)
    against_power(axes, front.problem, efficiency_label(front.problem))
    title = f"{front.best_method}: the area of a disc is its variance"
    axes.set_title(title, loc="left", fontsize="medium")


def _legend(figure: Figure, front: Record, *more: Line2D) -> None:
    colours = list(_colours(front).items())
    picks = np.linspace(0, len(colours) - 1, min(len(colours), MOST_NAMED))
    handles = [
        Line2D([], [], color=colour, linewidth=5, label=f"$b$ = {b:g}")
        for b, colour in (colours[round(i)] for i in picks)
    ]
    for method in front.methods:
        style: Any = METHOD_STYLES[method] | {"color": "0.3", "linewidth": 1}
        handles.append(Line2D([], [], label=method, **style))
    figure.legend(handles=[*handles, *more], loc="outside right center", frameon=False)


def surface(figure: Figure, front: Record) -> None:
    """Draw the front of power, efficiency and steadiness, its side view, the returns and heats."""
    figure.set_size_inches(18, 4.2)
    left, middle, right, last = figure.subplots(1, 4, width_ratios=[1.3, 1.15, 1, 1])
    _discs(left, front)
    _best_against_power(middle, front, "power_variance", VARIANCE)
    middle.set_ylim(bottom=0)
    middle.ticklabel_format(axis="y", scilimits=(-2, 3))
    _returns(right, front)
    heats(last, front)
    failed = any(point.status == "failed" for point in front.points)
    _legend(figure, front, *[Line2D([], [], label="a seed failed", **FAILED)] * failed)


def uncertainty(figure: Figure, front: Record) -> None:
    """Draw the uncertainty ratio of the best cycles, against its bound in a steady state."""
    scores = [point.score for point in front.points if point.score]
    if scores and all(score.power_variance is None for score in scores):
        raise InputError(f"no cycle has a power variance, since {scores[0].variance_note}")
    figure.set_size_inches(7.5, 4.2)
    axes = figure.subplots()
    _best_against_power(axes, front, "uncertainty_ratio", RATIO)
    axes.axhline(1, color="black", linewidth=1)
    top = 1.1 * max(1.1, axes.dataLim.ymax)
    axes.axhspan(1, top, color="0.92", zorder=0)
    axes.set_ylim(0, top)
    axes.text(
        0.02, 0.97, "out of reach of a classical steady state", transform=axes.transAxes, va="top"
    )
    _legend(figure, front)
