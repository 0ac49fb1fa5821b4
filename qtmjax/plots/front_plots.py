"""Panels that show one front, or several."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from qtmjax.plots import styles
from qtmjax.plots.styles import FAILED, LEGEND, RETURN
from qtmjax.problem import OBJECTIVES, Problem
from qtmjax.results import statistics
from qtmjax.results.points import Point
from qtmjax.results.record import Record

FRONT = "front"  # marks the line of each on an axes, so that the next takes another style
FAR_BELOW = 2.5  # times the best efficiency, from which Carnot's needs a logarithmic axis
LABELS_APART = 0.1, 0.06  # of the axes' width or height
MOST_PAIRS = 4


def some_pairs(front: Record) -> dict[str, int]:
    """Return a few rows of the summary by their labels, evenly spread, from the strongest."""
    rows = [row.best.preference for row in front.summary()]
    order = sorted(
        range(len(rows)), key=lambda i: (rows[i].least_efficiency, -rows[i].c, rows[i].b)
    )
    picks = np.linspace(0, len(rows) - 1, min(len(rows), MOST_PAIRS)).round().astype(int)
    return {_label(front, *rows[order[i]]): order[i] for i in picks}


def _label(front: Record, c: float, b: float, least: float) -> str:
    place = f"{front.problem.efficiency_name} $\\geq$ {least:g}" if least else f"$c$ = {c:g}"
    return place + f", $b$ = {b:g}" * front._priced


def returns(axes: Axes, front: Record) -> None:
    """Draw the mean return against c, with its spread over seeds, and cross out failed seeds."""
    for method in front.methods:
        rows = [row for row in front.summary(method) if not row.best.least_efficiency]
        c, mean, spread = np.reshape([(r.c, r.mean, r.spread) for r in rows], (-1, 3)).T
        axes.errorbar(
            c, mean, spread if spread.any() else None, label=method, **styles.of_method(method)
        )
        if failed := [(row.c, row.mean) for row in rows if row.failed]:
            axes.plot(*np.transpose(failed), label=f"{method}: a seed failed", **FAILED)
    axes.set(xlabel="weight $c$", ylabel=RETURN)
    axes.legend(**LEGEND)


def trade_off(axes: Axes, front: Record) -> None:
    """Draw efficiency against power for every method. A later front on these axes is one line."""
    if any(line.get_gid() == FRONT for line in axes.lines):
        several(axes, {front.machine: front})
        return
    for method in front.methods:
        _line(axes, front, method, method, styles.of_method(method))
    axes.lines[-1].set_gid(FRONT)
    _frame(axes, [front.problem])
    _label_weights(axes, [row.best for row in front.summary()])


def several(axes: Axes, fronts: Mapping[str, Record]) -> None:
    """Draw the best method of each front."""
    for label, front in fronts.items():
        earlier = sum(line.get_gid() == FRONT for line in axes.lines)
        offset = 2 * any(line.get_label() in front.methods for line in axes.lines)
        plain = styles.literal(label)
        _line(axes, front, front.best_method, plain, styles.series(earlier + offset))
        axes.lines[-1].set_gid(FRONT)
    _frame(axes, [front.problem for front in fronts.values()])


def _line(axes: Axes, front: Record, method: str, label: str, style: dict) -> None:
    """Join the non-dominated cycles, and show how those of each weight spread over the seeds."""
    by_preference: dict[tuple, list[Point]] = {}
    for point in front.select(method):
        by_preference.setdefault(point.preference, []).append(point)
    for points in by_preference.values():
        if len(merits := statistics.working(points)[1]) > 1:
            (x, y), (dx, dy) = merits.mean(0), merits.std(0, ddof=1)
            axes.errorbar(x, y, dy, dx, "none", color=style["color"], linewidth=0.6, alpha=0.6)
    axes.plot(
        *statistics.working(front.select(method))[1].T, **styles.changed(style, linestyle="none")
    )
    axes.plot(*statistics.working(front.non_dominated(method))[1].T, label=label, **style)


def _frame(axes: Axes, problems: list[Problem]) -> None:
    """Label the axes, and draw those bounds on the efficiency that all the machines share."""
    problem, drawn = problems[0], {line.get_gid() for line in axes.lines}
    values = np.concatenate(
        [
            np.ravel(each.get_ydata())
            for each in axes.lines
            if not each.get_gid() or each.get_gid() == FRONT
        ]
    )
    for (name, value), dashes in zip(styles.bounds(problem).items(), ("-", "--"), strict=False):
        if (
            all(styles.bounds(each).get(name) == value for each in problems)
            and repr(value) not in drawn
        ):
            axes.axhline(value, color=styles.GREY, linewidth=0.8, linestyle=dashes, gid=repr(value))
            place: Any = {"xycoords": ("axes fraction", "data"), "textcoords": "offset points"}
            axes.annotate(name, (0, value), (3, -2), va="top", fontsize="x-small", **place)
            if values.size and value > FAR_BELOW * values.max() and values.min() > 0:
                axes.set_yscale("log")
                axes.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
                axes.yaxis.set_major_formatter("{x:g}")
                axes.yaxis.set_minor_formatter(ticker.NullFormatter())
    axes.margins(0.08)
    axes.set_xlim(left=0, auto=None)
    styles.against_power(axes, problem, problem.efficiency_name)
    axes.legend(**LEGEND)


def _label_weights(axes: Axes, points: list[Point]) -> None:
    """Label as many as have room, from the strongest."""
    kept, merits = statistics.working([point for point in points if not point.least_efficiency])
    axes.autoscale_view()
    places = (axes.transScale + axes.transLimits).transform(merits)
    taken: list[np.ndarray] = []
    for point, at, place in reversed(list(zip(kept, merits, places, strict=True))):
        if all((np.abs(place - other) > LABELS_APART).any() for other in taken):
            text = f"{point.c:.3g}" if taken else f"$c$ = {point.c:.3g}"
            offset, side = ((2, 3), "left") if taken else ((-4, -6), "right")
            axes.annotate(text, at, offset, textcoords="offset points", ha=side, fontsize="x-small")
            taken.append(place)


def heats(axes: Axes, front: Record) -> None:
    """Draw each bath's heat flux against the power, for the best cycles at the lowest price b."""
    best = (row.best for row in front.summary() if row.b == front.prices[0])
    scores = sorted((p.score for p in best if p.score and p.status == "ok"), key=lambda s: s.power)
    for name in front.problem.baths:
        fluxes, style = [score.heat[name] for score in scores], styles.contact_styles(front.problem)
        axes.plot(
            [score.power for score in scores], fluxes, label=styles.literal(name), **style[name]
        )
    axes.axhline(0, color=styles.GREY, linewidth=0.5, zorder=0)
    axes.legend(**LEGEND, ncols=1 + len(front.problem.baths) // 4)
    styles.against_power(axes, front.problem, f"heat drawn  {styles.FLUX}")
    styles.compact(axes, "y")


def learning(axes: Axes, front: Record, name: str) -> None:
    """Draw one running mean of the training, for a few weights and every seed."""
    for i, (label, row) in enumerate(some_pairs(front).items()):
        style = styles.changed(styles.series(i), marker=None)
        axes.plot(front.curves["step"], front.curves[name][:, :, row], **style)[0].set_label(label)
    predicted = front.run.get("settings", {}).get("training", {}).get("on_surrogate")
    symbol = ({each.name: each.label for each in OBJECTIVES} | {"return": RETURN})[name]
    axes.set(xlabel="training step", ylabel=f"{'predicted' if predicted else 'measured'}\n{symbol}")
    styles.compact(axes, "x")
    if name == "return":
        axes.legend(**LEGEND)
