"""Panels that show the controls of a front's cycles."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qtmjax.cycles.cycle import Cycle
from qtmjax.plots import styles
from qtmjax.plots.styles import DASHES, TIME
from qtmjax.problem import Problem
from qtmjax.results.points import BASELINES
from qtmjax.results.record import Record


def best_cycle(axes: Axes, front: Record, row: int, label: str, method: str | None = None) -> None:
    """Draw the best cycle of one row of the summary, over its baseline."""
    best = front.summary(method)[row].best
    status = "" if best.status == "ok" else f" ({best.status})"
    axes.set_title(f"{best.method}, {label}{status}", loc="left", fontsize="small")
    if best.cycle is None:
        return
    others = [
        (point.method, point.cycle)
        for point in front.points
        if point.method in BASELINES and point.method != best.method
        if point.preference == best.preference and point.cycle and point.status == "ok"
    ]
    periods = [cycle.durations(front.problem).sum() for _, cycle in others]
    span = max([2 * best.cycle.durations(front.problem).sum(), *periods])
    for name, cycle in others:
        style = {"color": styles.colour(1), "linewidth": 1, "label": name}
        cycle_steps(axes, front.problem, cycle, span, **style, linestyle="--")
    fine = {"color": styles.colour(1)} if best.method in BASELINES else {}
    cycle_steps(axes, front.problem, best.cycle, span, **fine)
    if count := len(set(axes.get_legend_handles_labels()[1])):
        axes.margins(y=0.08)
        low, high = axes.get_ylim()
        axes.set_ylim(top=high + 0.25 * (high - low) * math.ceil(count / 4))  # room for the legend
        styles.legend(axes, loc="upper center", handletextpad=0.3, **styles.IN_ROWS)


def cycle_steps(axes: Axes, problem: Problem, cycle: Cycle, span: float, **line: Any) -> None:
    """Draw a cycle over the time `span`, from its coldest stroke: as a `line`, or marked."""
    u, dt = cycle.u.reshape(len(cycle), -1), cycle.durations(problem)
    bath, coldest = cycle.bath_indices(problem), problem.baths.betas.argmax()
    high = bath != coldest if cycle.bath else u[:, 0] > (u[:, 0].min() + u[:, 0].max()) / 2
    repeats = int(min(np.ceil(span / dt.sum()), 100))
    order = (np.argmax(~high & np.roll(high, 1)) + np.arange(repeats * len(cycle))) % len(cycle)
    edges = np.append(0, dt[order].cumsum())
    middles = (edges[1:] + edges[:-1]) / 2
    for k, control in enumerate(u[order].T):
        dashes = DASHES[k % len(DASHES)]
        style: styles.Style = {"color": styles.GREY, "linewidth": 0.8, "linestyle": dashes, **line}
        if line:  # a finely sampled baseline, whose stairs would only blur it
            ends = np.column_stack([edges[:-1], edges[1:]]).ravel()
            held = np.repeat((dt[order] > 4 * np.median(dt)) | (len(cycle) == 1), 2)
            axes.plot(np.where(held, ends, middles.repeat(2)), control.repeat(2), **style)
        else:
            label = f"$u_{{{k + 1}}}$" if problem.controls > 1 else None
            axes.stairs(control, edges, baseline=None, label=label, **style)
            mark_steps(axes, problem, middles, control, bath[order] if cycle.bath else None)
    axes.set(xlim=(0, span), xlabel=TIME, ylabel="control $u$")


def mark_steps(
    axes: Axes, problem: Problem, times: np.ndarray, u: np.ndarray, bath: np.ndarray | None
) -> None:
    if bath is None:
        axes.plot(times, u, ".", color=styles.ink(), markersize=3)
        return
    for index, style in enumerate(styles.contact_styles(problem).values()):
        if (chosen := bath == index).any():
            axes.plot(times[chosen], u[chosen], **style | {"linestyle": "none"})
