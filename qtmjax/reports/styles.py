"""How methods, baths and axes look, in every plot."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qtmjax.problem import Problem
from qtmjax.results.record import Record

METHOD_STYLES: dict[str, dict[str, Any]] = {
    "sac": {"color": "#0072b2", "marker": "o", "linestyle": "--", "markerfacecolor": "none"},
    "sac-state": {"color": "#cc79a7", "marker": "D", "linestyle": "-.", "markerfacecolor": "none"},
    "refined": {"color": "black", "marker": ".", "linestyle": "-"},
    "gradient": {"color": "#009e73", "marker": "+", "linestyle": "-", "markersize": 10},
    "trapezoid": {"color": "#d55e00", "marker": "s", "linestyle": ":", "markersize": 4},
    "otto": {"color": "#d55e00", "marker": "s", "linestyle": ":", "markersize": 4},
    "steady": {"color": "#d55e00", "marker": "s", "linestyle": ":", "markersize": 4},
}
# Of the baths, from the highest temperature to the lowest.
BATH_COLOURS = (
    "#e69f00",
    "#cc79a7",
    "#882255",
    "#999933",
    "#777777",
    "#44aa99",
    "#56b4e9",
    "#004c8c",
)
BATH_MARKERS = "^sDPX<>v"
UNCOUPLED = {"color": "#009e73", "marker": "o", "markerfacecolor": "white"}
FAILED: dict[str, Any] = {"color": "#b00020", "marker": "x", "markersize": 11, "linestyle": "none"}
POWER = r"power $\langle P \rangle$  [energy$^2$ / $\hbar$]"
RETURN = r"return $\langle r_c \rangle$"


def against_power(axes: Axes, problem: Problem, label: str) -> None:
    kind = {"engine": "", "refrigerator": "cooling ", "heat-pump": "heating "}[problem.mode]
    axes.set(xlabel=kind + POWER, ylabel=label)
    axes.ticklabel_format(axis="x", scilimits=(-2, 3))


def efficiency_label(problem: Problem) -> str:
    efficiency = "efficiency" if problem.mode == "engine" else "coefficient of performance"
    return efficiency + f"  (Carnot: {problem.carnot:.3g})" * math.isfinite(problem.carnot)


def contact_styles(problem: Problem) -> dict[str, dict[str, Any]]:
    """Return a style for each bath, by its place among the temperatures, and one for none."""
    ranks = problem.baths.betas.argsort(stable=True).argsort()
    places = np.linspace(0, len(BATH_COLOURS) - 1, len(ranks)).astype(int)[ranks]
    styles = [{"color": BATH_COLOURS[i], "marker": BATH_MARKERS[i]} for i in places]
    return dict(zip(problem.contact_names, [*styles, UNCOUPLED], strict=True))


def heats(axes: Axes, front: Record) -> None:
    """Draw each bath's heat flux against c, for the best cycles at the lowest price b."""
    rows = [row for row in front.summary() if row.b == front.prices[0]]
    scores = [row.best.score for row in rows if row.best.score and row.best.status == "ok"]
    for name, style in zip(
        front.problem.baths, contact_styles(front.problem).values(), strict=False
    ):
        fluxes = [score.heat[name] for score in scores]
        axes.plot([score.c for score in scores], fluxes, lw=1, markersize=4.5, **style)
    axes.axhline(0, color="0.8", linewidth=0.8, zorder=0)
    axes.legend(axes.lines[:-1], front.problem.baths, frameon=False)
    axes.set(xlabel="weight $c$", ylabel=r"heat out of each bath  [energy$^2$ / $\hbar$]")
    axes.ticklabel_format(axis="y", scilimits=(-2, 3))
