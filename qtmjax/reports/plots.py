"""Plots of a front. Markers and line styles carry every distinction, so they read in grey too."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from qtmjax.cycles.cycle import Cycle
from qtmjax.problem import OBJECTIVES, Problem
from qtmjax.reports import fluctuation_plots
from qtmjax.reports.styles import (
    FAILED,
    METHOD_STYLES,
    RETURN,
    against_power,
    contact_styles,
    efficiency_label,
    heats,
)
from qtmjax.results import statistics
from qtmjax.results.points import BASELINES
from qtmjax.results.record import Record
from qtmjax.support import checks
from qtmjax.support.checks import InputError

CONTROL_LINES: tuple[Any, ...] = ("-", "-.", ":")
TIME = r"time $t$  [$\hbar$ / energy]"
MOST_PANELS = 4


def _some_pairs(front: Record) -> dict[str, tuple[float, float]]:
    """Return a few of the pairs (c, b) by their labels, evenly spread, from the strongest."""
    pairs = [(c, b) for c in front.weights for b in reversed(front.prices)]
    picks = np.linspace(len(pairs) - 1, 0, min(len(pairs), MOST_PANELS))
    return {
        f"$c$ = {c:g}" + f", $b$ = {b:g}" * front._priced: (c, b)
        for c, b in (pairs[round(i)] for i in picks)
    }


def returns(axes: Axes, front: Record, method: str) -> None:
    """Draw the mean return against c, with its spread over seeds, and cross out failed seeds."""
    rows = front.summary(method)
    c, mean, spread = np.array([(row.c, row.mean, row.spread) for row in rows]).T
    axes.errorbar(
        c, mean, spread if spread.any() else None, label=method, lw=1, **METHOD_STYLES[method]
    )
    if failed := [(row.c, row.mean) for row in rows if row.failed]:
        axes.plot(*np.transpose(failed), label=f"{method}: a seed failed", **FAILED)
    axes.set(xlabel="weight $c$", ylabel=RETURN)


def trade_off(axes: Axes, front: Record, method: str) -> None:
    """Draw efficiency against power for every working cycle, and join the non-dominated ones."""
    style = METHOD_STYLES[method]
    axes.plot(*statistics.working(front.select(method))[1].T, **style)[0].set_linestyle("none")
    axes.plot(*statistics.working(front.non_dominated(method))[1].T, lw=1, label=method, **style)
    against_power(axes, front.problem, efficiency_label(front.problem))


def cycle_steps(axes: Axes, problem: Problem, cycle: Cycle, span: float, **line: Any) -> None:
    """Draw a cycle over the time `span`, from its coldest stroke: as a `line`, or marked."""
    u, dt = cycle.u.reshape(len(cycle), -1), cycle.durations(problem)
    bath, coldest = cycle.bath_indices(problem), problem.baths.betas.argmax()
    high = bath != coldest if cycle.bath else u[:, 0] > (u[:, 0].min() + u[:, 0].max()) / 2
    repeats = int(min(np.ceil(span / dt.sum()), 100))
    order = (np.argmax(~high & np.roll(high, 1)) + np.arange(repeats * len(cycle))) % len(cycle)
    edges = np.append(0, dt[order].cumsum())
    for k, control in enumerate(u[order].T):
        style: dict[str, Any] = {
            "color": "0.55",
            "linewidth": 0.8,
            "linestyle": CONTROL_LINES[k % 3],
            **line,
        }
        if line:  # a finely sampled baseline, whose stairs would only blur it
            ends = np.column_stack([edges[:-1], edges[1:]]).ravel()
            held = np.repeat((dt[order] > 4 * np.median(dt)) | (len(cycle) == 1), 2)
            middles = np.repeat((edges[1:] + edges[:-1]) / 2, 2)
            axes.plot(np.where(held, ends, middles), np.repeat(control, 2), **style)
        else:
            axes.stairs(control, edges, baseline=None, **style)
            mark_steps(
                axes,
                problem,
                (edges[1:] + edges[:-1]) / 2,
                control,
                bath[order] if cycle.bath else None,
            )
    axes.set(xlim=(0, span), xlabel=TIME, ylabel="control $u$")


def mark_steps(
    axes: Axes, problem: Problem, times: np.ndarray, u: np.ndarray, bath: np.ndarray | None
) -> None:
    if bath is None:
        axes.plot(times, u, ".", color="black", markersize=5)
        return
    for index, style in enumerate(contact_styles(problem).values()):
        axes.plot(times[bath == index], u[bath == index], linestyle="none", markersize=4.5, **style)


def bath_legend(problem: Problem) -> list[Line2D]:
    return [
        Line2D([], [], linestyle="none", label=f"bath: {b}", **s)
        for b, s in contact_styles(problem).items()
    ]


def _front(figure: Figure, front: Record) -> None:
    if front._priced:
        fluctuation_plots.surface(figure, front)
        return
    figure.set_size_inches(14, 4)
    left, middle, right = figure.subplots(1, 3)
    for method in front.methods:
        returns(left, front, method)
        trade_off(middle, front, method)
    left.legend(frameon=False)
    heats(right, front)


def cycles(figure: Figure, front: Record, method: str | None = None) -> None:
    """Draw the best cycle at a few weights, each over its baseline."""
    pairs, method = _some_pairs(front), method or front.best_method
    baseline = next((m for m in front.methods if m in BASELINES and m != method), None)
    figure.set_size_inches(8, 1 + 1.9 * len(pairs))
    panels = figure.subplots(len(pairs), squeeze=False)[:, 0]
    rows = [row for m in (method, baseline) if m for row in front.summary(m)]
    for axes, (label, pair) in zip(panels, pairs.items(), strict=True):
        best, *others = (row.best for row in rows if (row.c, row.b) == pair)
        verdict = f"return {best.score.weighted_return:.3f}" if best.score else best.note
        status = "" if best.status == "ok" else f" ({best.status})"
        axes.set_title(f"{method}, {label}: {verdict}{status}", loc="left", fontsize="medium")
        if best.cycle is None:
            continue
        shown = [best.cycle] + [p.cycle for p in others if p.cycle and p.status == "ok"]
        periods = [cycle.durations(front.problem).sum() for cycle in shown]
        span = max(2 * periods[0], *periods)
        for other in shown[1:]:
            cycle_steps(
                axes, front.problem, other, span, color="#d55e00", linestyle="--", linewidth=1.2
            )
        fine = {"color": "#d55e00"} if method in BASELINES else {}
        cycle_steps(axes, front.problem, best.cycle, span, **fine)
    handles = (
        bath_legend(front.problem) if front.problem.switchable and method not in BASELINES else []
    )
    if baseline:
        handles.append(Line2D([], [], color="#d55e00", linestyle="--", label=f"best {baseline}"))
    if front.problem.controls > 1:
        handles += [
            Line2D([], [], color="0.55", linestyle=CONTROL_LINES[k % 3], label=f"$u_{{{k + 1}}}$")
            for k in range(front.problem.controls)
        ]
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=6, frameon=False)


def _learning(figure: Figure, front: Record) -> None:
    if not front.curves:
        raise InputError("only a sweep has learning curves")
    curves = front.curves
    labels = {"return": RETURN} | {o.name: o.label for o in OBJECTIVES if o.name in curves}
    figure.set_size_inches(4 * max(3, len(labels)), 3.8)
    pairs = checks.pairs(front.weights, front.prices)
    predicted = front.run.get("settings", {}).get("training", {}).get("rehearse")
    panels, source = figure.subplots(1, len(labels)), "predicted" if predicted else "measured"
    for axes, (name, label) in zip(panels, labels.items(), strict=True):
        for i, (title, pair) in enumerate(_some_pairs(front).items()):
            style = {"color": f"C{i}", "linestyle": ("-", "--", "-.", ":")[i], "linewidth": 1.2}
            lines = axes.plot(curves["step"], curves[name][:, :, pairs.index(pair)], **style)
            lines[0].set_label(title)
        axes.set(xlabel="training step", ylabel=f"{source} running mean of {label}")
        axes.ticklabel_format(axis="x", scilimits=(-2, 4))
    panels[0].legend(frameon=False)


DRAWINGS: dict[str, Callable[[Figure, Record], None]] = {
    "front": _front,
    "cycles": cycles,
    "learning": _learning,
    "uncertainty": fluctuation_plots.uncertainty,
}


def draw(front: Record, what: str, new_figure: Callable[..., Figure] = Figure) -> Figure:
    drawing = DRAWINGS[checks.one_of("plot", what, DRAWINGS)]
    figure = new_figure(layout="constrained")
    drawing(figure, front)
    figure.suptitle(front.machine, parse_math=False)
    return figure
