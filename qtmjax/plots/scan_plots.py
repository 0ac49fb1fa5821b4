"""One quantity against a parameter of the machine."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qtmjax.plots import styles
from qtmjax.plots.plots import NewFigure
from qtmjax.results.record import Record
from qtmjax.support import checks

Labelled = Sequence[tuple[Mapping[str, float], Record]]  # each front, with its parameters


def draw(fronts: Labelled, kind: str, c: float, new_figure: NewFigure, ax: Any) -> Figure:
    checks.one_of("plot", kind, ("front", "efficiency", "power", "entropy_production"))
    values = [_value(front, kind, c) for _, front in fronts]
    panel = functools.partial(_against_parameter, fronts=fronts, values=values, kind=kind, c=c)
    return styles.drawn(styles.Drawing([panel], height=0.8), fronts[0][1].machine, ax, new_figure)


def _value(front: Record, kind: str, c: float) -> float | None:
    best = front._best_at(c, None, None)
    return best.score[kind] if best.score and best.status == "ok" else None


def _against_parameter(
    axes: Axes, fronts: Labelled, values: list[float | None], kind: str, c: float
) -> None:
    """Further parameters give further lines."""
    (first, *others), problem = fronts[0][0], fronts[0][1].problem
    lines: dict[str, list[int]] = {}
    for i, (change, _) in sorted(enumerate(fronts), key=lambda each: each[1][0][first]):
        label = ", ".join(f"{name} = {change[name]:g}" for name in others)
        lines.setdefault(styles.literal(label) or f"$c$ = {c:g}", []).append(i)
    x, y = np.array([[change[first] for change, _ in fronts], values], float)
    for index, (label, members) in enumerate(lines.items()):
        axes.plot(x[members], y[members], label=label, **styles.series(index))
    if kind == "efficiency":
        bounds = [styles.bounds(front.problem) for _, front in fronts]
        for name, dashes in zip(bounds[0], ("-", "--"), strict=False):
            for index, members in enumerate(lines.values()):
                limit = [bounds[i].get(name, np.nan) for i in members]
                style: Any = {"color": styles.GREY, "linewidth": 0.8, "linestyle": dashes}
                axes.plot(x[members], limit, label=None if index else name, **style)
    labels = {"efficiency": problem.efficiency_name, "power": styles.power_label(problem)}
    axes.set(xlabel=styles.literal(first), ylabel=labels.get(kind, "entropy production"))
    styles.compact(axes, "y")
    axes.legend(**styles.LEGEND)
