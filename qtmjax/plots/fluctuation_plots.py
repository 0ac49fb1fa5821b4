"""Plots of a front with three objectives. A line joins the weights of one price b."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from qtmjax.plots import styles
from qtmjax.plots.styles import FAILED, RETURN, against_power
from qtmjax.results import statistics
from qtmjax.results.points import Point
from qtmjax.results.record import Record

VARIANCE = r"power variance  [$E^3 / \hbar$]"
RATIO = r"$2 \langle P \rangle^2 / (\langle \Sigma \rangle \Delta P)$"
LIGHTEST = 0.8  # of the colour map, whose end is too pale for a line
LARGEST_DISC = 300  # its area, in points²
MOST_NAMED = 6  # prices in a legend; the colours of the others lie between


def _colours(front: Record) -> dict[float, Any]:
    shades = colormaps["viridis"](np.linspace(0, LIGHTEST, len(front.prices)))
    return dict(zip(front.prices, shades, strict=True))


def _series(front: Record) -> Iterator[tuple[list[statistics.Summary], dict[str, Any]]]:
    """Yield the rows of each method and price, with their style."""
    for method in front.methods:
        rows = front.summary(method)
        for b, colour in _colours(front).items():
            style = styles.of_method(method) | {"color": colour}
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


def returns(axes: Axes, front: Record) -> None:
    for rows, style in _series(front):
        table = [(r.c, r.mean, r.spread, r.failed) for r in rows if not r.best.least_efficiency]
        c, mean, spread, failed = np.reshape(table, (-1, 4)).T
        axes.errorbar(c, mean, spread if spread.any() else None, **style)
        axes.plot(c[failed > 0], mean[failed > 0], **FAILED)
    axes.set(xlabel="weight $c$", ylabel=RETURN)
    _legend(axes, front, prices=False)


def discs(axes: Axes, front: Record) -> None:
    """Draw the best method's cycles as discs whose areas are their variances, like error bars."""
    best, names = [row.best for row in front.summary()], ("power", "efficiency", "power_variance")
    largest = _values(best, *names)[2].max(initial=0) or 1
    for b, colour in _colours(front).items():
        power, efficiency, variance = _values([p for p in best if p.b == b], *names)
        axes.plot(power, efficiency, ".-", color=colour, linewidth=1, markersize=3)
        areas = LARGEST_DISC * variance / largest
        axes.scatter(power, efficiency, areas, color=colour, alpha=0.35, linewidths=0)
    axes.margins(0.1)
    against_power(axes, front.problem, front.problem.efficiency_name)
    axes.set_title("the area of a disc is its variance", loc="left", fontsize="small")
    _legend(axes, front, methods=False)


def _legend(axes: Axes, front: Record, *, prices: bool = True, methods: bool = True) -> None:
    colours = list(_colours(front).items())
    picks = np.linspace(0, len(colours) - 1, min(len(colours), MOST_NAMED) * prices)
    handles = [
        Line2D([], [], color=colour, linewidth=4, label=f"$b$ = {b:g}")
        for b, colour in (colours[round(i)] for i in picks)
    ]
    for method in front.methods if methods else ():
        style: Any = styles.of_method(method) | {"color": styles.GREY}
        handles.append(Line2D([], [], label=method, **style))
    axes.legend(handles=handles, **styles.changed(styles.LEGEND, fontsize="x-small"))


def variances(axes: Axes, front: Record) -> None:
    _best_against_power(axes, front, "power_variance", VARIANCE)
    axes.set_ylim(bottom=0)
    styles.compact(axes, "y")


def uncertainty(axes: Axes, front: Record) -> None:
    """Draw the uncertainty ratio of the best cycles, against its bound in a steady state."""
    _best_against_power(axes, front, "uncertainty_ratio", RATIO)
    axes.axhline(1, color=styles.ink(), linewidth=0.8)
    top = 1.1 * max(1.1, axes.dataLim.ymax)
    axes.axhspan(1, top, color=styles.GREY, alpha=0.15, linewidth=0, zorder=0)
    axes.set_ylim(0, top)
    note = "out of reach of a classical steady state"
    axes.text(0.02, 0.97, note, transform=axes.transAxes, va="top", fontsize="x-small")
    _legend(axes, front)
