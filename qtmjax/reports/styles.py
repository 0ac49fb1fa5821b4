"""How methods and axes look, in every plot."""

from typing import Any

from matplotlib.axes import Axes

from qtmjax.problem import Problem

METHOD_STYLES: dict[str, dict[str, Any]] = {
    "sac": {"color": "#0072b2", "marker": "o", "linestyle": "--", "markerfacecolor": "none"},
    "sac-state": {"color": "#cc79a7", "marker": "D", "linestyle": "-.", "markerfacecolor": "none"},
    "refined": {"color": "black", "marker": ".", "linestyle": "-"},
    "gradient": {"color": "#009e73", "marker": "+", "linestyle": "-", "markersize": 10},
    "trapezoid": {"color": "#d55e00", "marker": "s", "linestyle": ":", "markersize": 4},
    "otto": {"color": "#d55e00", "marker": "s", "linestyle": ":", "markersize": 4},
}
FAILED: dict[str, Any] = {"color": "#b00020", "marker": "x", "markersize": 11, "linestyle": "none"}
POWER = r"power $\langle P \rangle$  [energy$^2$ / $\hbar$]"
RETURN = r"return $\langle r_c \rangle$"


def against_power(axes: Axes, problem: Problem, label: str) -> None:
    axes.set(xlabel=POWER if problem.mode == "engine" else f"cooling {POWER}", ylabel=label)
    axes.ticklabel_format(axis="x", scilimits=(-2, 3))


def efficiency_label(problem: Problem) -> str:
    efficiency = "efficiency" if problem.mode == "engine" else "coefficient of performance"
    return f"{efficiency}  (Carnot: {problem.carnot:.3g})"
