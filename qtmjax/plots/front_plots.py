"""Panels that show the scores of one front, or of several."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from qtmjax.plots import styles
from qtmjax.plots.styles import RETURN, Style
from qtmjax.problem import OBJECTIVES, Problem
from qtmjax.results.points import Point
from qtmjax.results.record import Record
from qtmjax.results.statistics import Summary, working

FRONT = "front"  # marks the line of each on an axes, so that the next takes another style
FAILED: Style = {"color": "#b00020", "marker": "x", "markersize": 9, "linestyle": "none"}
BOUNDS: dict[str, Style] = {
    "Carnot": {"color": styles.GREY, "linewidth": 0.8, "linestyle": "-"},
    "Curzon–Ahlborn": {"color": styles.GREY, "linewidth": 0.8, "linestyle": "--"},
}
FAR_BELOW = 2.5  # times the best efficiency, from which Carnot's needs a logarithmic axis
LABELS_APART = 0.1, 0.06  # of the axes' width or height
MOST_ROWS = 4  # of a front, whose cycles or learning curves are drawn
LIGHTEST = 0.8  # of the colour map of the prices, whose end is too pale for a line
MOST_PRICES = 6  # in a legend; the colours of the others lie between
LARGEST_DISC = 300  # its area, in points²


def some_rows(front: Record) -> dict[str, int]:
    """Return a few rows of the summary by their labels, evenly spread, from the strongest."""
    rows = [row.best.preference for row in front.summary()]
    order = np.lexsort(np.transpose([(b, -c, least) for c, b, least in rows]))
    picks = np.linspace(0, len(rows) - 1, min(len(rows), MOST_ROWS)).round().astype(int)
    return {_label(front, *rows[row]): row for row in order[picks].tolist()}


def _label(front: Record, c: float, b: float, least: float) -> str:
    place = f"{front.problem.efficiency_name} $\\geq$ {least:g}" if least else f"$c$ = {c:g}"
    return f"{place}, $b$ = {b:g}" if front._priced else place


def _values(points: Sequence[Point], *names: str) -> np.ndarray:
    """Return a row for each quantity, over the points that work and have them all."""
    scores = [point.score for point in working(points) if point.score]
    values = np.array([[score[name] for name in names] for score in scores], float)
    values = values.reshape(-1, len(names))
    return values[np.isfinite(values).all(1)].T


def _colours(front: Record) -> dict[float, Any]:
    shades = colormaps["viridis"](np.linspace(0, LIGHTEST, len(front.prices)))
    return dict(zip(front.prices, shades, strict=True))


def _lines(front: Record) -> Iterator[tuple[list[Summary], Style]]:
    """Yield the rows of each method and price, with their style. Each price has a colour."""
    for method in front.methods:
        rows = front.summary(method)
        for b, colour in _colours(front).items():
            style = styles.of_method(method) | {"label": method}
            if front._priced:
                style["color"] = colour
            yield [row for row in rows if row.b == b], style


def _legend_of_prices(axes: Axes, front: Record, prices: bool = True, methods: bool = True) -> None:
    handles, colours = [], list(_colours(front).items())
    if prices:
        for i in np.linspace(0, len(colours) - 1, min(len(colours), MOST_PRICES)):
            b, colour = colours[round(i)]
            handles.append(Line2D([], [], color=colour, linewidth=4, label=f"$b$ = {b:g}"))
    if methods:
        for method in front.methods:
            style: Style = styles.of_method(method) | {"color": styles.GREY, "label": method}
            handles.append(Line2D([], [], **style))
    styles.legend(axes, handles, fontsize="x-small")


def _bounds(problem: Problem) -> dict[str, float]:
    """Return the efficiencies with which a front is compared."""
    found = {"Carnot": problem.carnot}
    if problem.mode == "engine":
        found["Curzon–Ahlborn"] = 1 - math.sqrt(1 - problem.carnot)
    return {name: value for name, value in found.items() if 0 < value < math.inf}


def returns(axes: Axes, front: Record, name_prices: bool = True) -> None:
    """Draw the mean return against c, with its spread over seeds, and cross out failed seeds."""
    for rows, style in _lines(front):
        table = [(r.c, r.mean, r.spread, r.failed) for r in rows if not r.best.least_efficiency]
        c, mean, spread, failed = np.reshape(table, (-1, 4)).T
        axes.errorbar(c, mean, spread if spread.any() else None, **style)
        if failed.any():
            label = f"{style['label']}: a seed failed"
            axes.plot(c[failed > 0], mean[failed > 0], label=label, **FAILED)
    axes.set(xlabel="weight $c$", ylabel=RETURN)
    if front._priced:
        _legend_of_prices(axes, front, prices=name_prices)
    else:
        styles.legend(axes)


def trade_off(axes: Axes, front: Record) -> None:
    """Draw efficiency against power for every method. A later front on these axes is one line."""
    if any(line.get_gid() == FRONT for line in axes.lines):
        several(axes, {front.machine: front})
        return
    for method in front.methods:
        _pareto_line(axes, front, method, method, styles.of_method(method))
    axes.lines[-1].set_gid(FRONT)
    _frame(axes, [front.problem])
    _label_weights(axes, [row.best for row in front.summary() if not row.best.least_efficiency])


def several(axes: Axes, fronts: Mapping[str, Record]) -> None:
    """Draw the best method of each front."""
    for label, front in fronts.items():
        index = sum(line.get_gid() == FRONT for line in axes.lines)
        if any(line.get_label() in front.methods for line in axes.lines):
            index += 2  # the methods of the first front have taken those styles
        _pareto_line(axes, front, front.best_method, styles.literal(label), styles.series(index))
        axes.lines[-1].set_gid(FRONT)
    _frame(axes, [front.problem for front in fronts.values()])


def _pareto_line(axes: Axes, front: Record, method: str, label: str, style: Style) -> None:
    """Join the non-dominated cycles, and show how those of each weight spread over the seeds."""
    points, names = front.select(method), ("power", "efficiency")
    by_preference: dict[tuple, list[Point]] = {}
    for point in working(points):
        by_preference.setdefault(point.preference, []).append(point)
    for seeds in by_preference.values():
        if len(seeds) > 1:
            values = _values(seeds, *names)
            (x, y), (dx, dy) = values.mean(1), values.std(1, ddof=1)
            axes.errorbar(x, y, dy, dx, "none", color=style["color"], linewidth=0.6, alpha=0.6)
    axes.plot(*_values(points, *names), **style | {"linestyle": "none"})
    axes.plot(*_values(front.non_dominated(method), *names), label=label, **style)


def _frame(axes: Axes, problems: list[Problem]) -> None:
    """Label the axes, and draw those bounds on the efficiency that all the machines share."""
    drawn = {line.get_gid() for line in axes.lines}
    data = [line for line in axes.lines if line.get_gid() in (None, FRONT)]
    values = np.concatenate([np.ravel(line.get_ydata()) for line in data])
    for name, value in _bounds(problems[0]).items():
        if repr(value) in drawn or any(_bounds(each).get(name) != value for each in problems):
            continue
        axes.axhline(value, gid=repr(value), **BOUNDS[name])
        place: Any = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
        axes.annotate(name, (0, value), (3, -2), va="top", fontsize="x-small", **place)
        if values.size and value > FAR_BELOW * values.max() and values.min() > 0:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    axes.margins(0.08)
    axes.set_xlim(left=0, auto=None)
    styles.against_power(axes, problems[0], problems[0].efficiency_name)
    styles.legend(axes)


def _label_weights(axes: Axes, points: list[Point]) -> None:
    """Label as many as have room, from the strongest."""
    axes.autoscale_view()
    taken: list[np.ndarray] = []
    for point in reversed(working(points)):
        (at,) = _values([point], "power", "efficiency").T
        place = (axes.transScale + axes.transLimits).transform(at)
        if all((np.abs(place - other) > LABELS_APART).any() for other in taken):
            text = f"{point.c:.3g}" if taken else f"$c$ = {point.c:.3g}"
            offset, side = ((2, 3), "left") if taken else ((-4, -6), "right")
            axes.annotate(text, at, offset, textcoords="offset points", ha=side, fontsize="x-small")
            taken.append(place)


def heats(axes: Axes, front: Record) -> None:
    """Draw each bath's heat flux against the power, for the best cycles at the lowest price b."""
    best = (row.best for row in front.summary() if row.b == front.prices[0])
    scores = sorted((p.score for p in best if p.score and p.status == "ok"), key=lambda s: s.power)
    powers, looks = [score.power for score in scores], styles.contact_styles(front.problem)
    for name in front.problem.baths:
        axes.plot(powers, [score.heat[name] for score in scores], **looks[name])
    styles.zero_line(axes)
    styles.legend(axes, ncols=1 + len(front.problem.baths) // 4)
    styles.against_power(axes, front.problem, f"heat drawn  {styles.FLUX}")
    styles.compact(axes, "y")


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
    styles.against_power(axes, front.problem, front.problem.efficiency_name)
    axes.set_title("the area of a disc is its variance", loc="left", fontsize="small")
    _legend_of_prices(axes, front, methods=False)


def variances(axes: Axes, front: Record) -> None:
    for rows, style in _lines(front):
        axes.plot(*_values([row.best for row in rows], "power", "power_variance"), **style)
    styles.against_power(axes, front.problem, r"power variance  [$E^3 / \hbar$]")
    axes.set_ylim(bottom=0)
    styles.compact(axes, "y")


def uncertainty(axes: Axes, front: Record) -> None:
    """Draw the uncertainty ratio of the best cycles, against its bound in a steady state."""
    for rows, style in _lines(front):
        axes.plot(*_values([row.best for row in rows], "power", "uncertainty_ratio"), **style)
    ratio = r"$2 \langle P \rangle^2 / (\langle \Sigma \rangle \Delta P)$"
    styles.against_power(axes, front.problem, ratio)
    axes.axhline(1, color=styles.ink(), linewidth=0.8)
    top = 1.1 * max(1.1, axes.dataLim.ymax)
    axes.axhspan(1, top, color=styles.GREY, alpha=0.15, linewidth=0, zorder=0)
    axes.set_ylim(0, top)
    note = "out of reach of a classical steady state"
    axes.text(0.02, 0.97, note, transform=axes.transAxes, va="top", fontsize="x-small")
    if front._priced:
        _legend_of_prices(axes, front)
    else:
        styles.legend(axes)


def learning(axes: Axes, front: Record, name: str) -> None:
    """Draw one running mean of the training, for a few weights and every seed."""
    for i, (label, row) in enumerate(some_rows(front).items()):
        style = styles.series(i, marker=None, label=label)
        axes.plot(front.curves["step"], front.curves[name][:, :, row], **style)
    predicted = front.run.get("settings", {}).get("training", {}).get("on_surrogate")
    symbol = ({each.name: each.label for each in OBJECTIVES} | {"return": RETURN})[name]
    axes.set(xlabel="training step", ylabel=f"{'predicted' if predicted else 'measured'}\n{symbol}")
    styles.compact(axes, "x")
    if name == "return":
        styles.legend(axes)


def against_parameter(
    axes: Axes, fronts: Sequence[tuple[Mapping[str, float], Record]], name: str, c: float
) -> None:
    """Draw one quantity against the first parameter of a scan. The others give further lines."""
    (first, *others), problem = fronts[0][0], fronts[0][1].problem
    lines: dict[str, list[tuple[float, Record]]] = {}
    for change, front in sorted(fronts, key=lambda each: each[0][first]):
        label = ", ".join(f"{other} = {change[other]:g}" for other in others)
        lines.setdefault(styles.literal(label) or f"$c$ = {c:g}", []).append((change[first], front))
    for index, (label, members) in enumerate(lines.items()):
        best = [front._best_at(c, None, None) for _, front in members]
        y = [point.score[name] if point.score and point.status == "ok" else None for point in best]
        axes.plot([x for x, _ in members], np.array(y, float), **styles.series(index, label=label))
    for bound in _bounds(problem) if name == "efficiency" else ():
        for members in lines.values():
            limit = [_bounds(front.problem).get(bound, np.nan) for _, front in members]
            axes.plot([x for x, _ in members], limit, label=bound, **BOUNDS[bound])
    labels = {"efficiency": problem.efficiency_name, "power": styles.power_label(problem)}
    axes.set(xlabel=styles.literal(first), ylabel=labels.get(name, "entropy production"))
    styles.compact(axes, "y")
    styles.legend(axes)
