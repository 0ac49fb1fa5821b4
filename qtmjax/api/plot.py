"""Figures of a trajectory, or of several fronts together."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from qtmjax.api.front import Front
from qtmjax.api.scan import Scan
from qtmjax.support import checks
from qtmjax.support.checks import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot(results: Any, kind: str | None = None, ax: Any = None) -> "Figure":
    """Draw results in a new pyplot figure of one column, or in your own axes.

    Args:
        results: a trajectory, a front, a scan, or several fronts in a list or by their labels.
        kind: for a trajectory, "cycle" has the control, the heat flows and the state against time,
            and "loop" the energy against the entropy. A front and a scan take the kinds of their
            own `plot`.
        ax: one axes for the main panel, or one for each.

    Returns:
        The figure.

    Raises:
        InputError: if there is no such plot of these results.

    Example:
        >>> cycle = qtmjax.Cycle([0.8131, 0.5722], ["hot", "cold"])
        >>> qtmjax.plot(qtmjax.trajectory(qtmjax.TwoLevelEngine(), cycle)).savefig("cycle.pdf")
    """
    from matplotlib import pyplot

    from qtmjax.plots import plots

    if isinstance(results, Front | Scan):
        return results.plot(kind or "front", ax)
    if "samples" in getattr(results, "attrs", ()):
        return plots.draw_trajectory(results, kind or "cycle", pyplot.figure, ax)
    fronts = {}
    if isinstance(results, Mapping):
        fronts = {str(label): each for label, each in results.items()}
    elif isinstance(results, Iterable):
        fronts = {f"{getattr(f, 'machine', '')} ({i})": f for i, f in enumerate(results, 1)}
    if not fronts or not all(isinstance(each, Front) for each in fronts.values()):
        raise InputError("plot takes a trajectory, a front, a scan, or several fronts")
    checks.one_of("plot of several fronts", kind or "front", ["front", "trade-off"])
    return plots.draw_several(fronts, pyplot.figure, ax)
