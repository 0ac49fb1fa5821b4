"""Which panels make up each kind of plot."""

import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from qtmjax.plots import cycle_plots, fluctuation_plots, front_plots, styles, trajectory_plots
from qtmjax.plots.styles import Drawing
from qtmjax.problem import OBJECTIVES
from qtmjax.results.record import Record
from qtmjax.support import checks
from qtmjax.support.checks import InputError

if TYPE_CHECKING:
    from xarray import Dataset

NewFigure = Callable[..., Figure]


def _front(front: Record) -> Drawing:
    if front._priced:
        panels: list[Any] = [fluctuation_plots.discs, fluctuation_plots.variances]
        panels += [fluctuation_plots.returns, front_plots.heats]
        return Drawing([functools.partial(panel, front=front) for panel in panels])
    panels = [front_plots.returns] * bool(front.weights) + [
        front_plots.trade_off,
        front_plots.heats,
    ]
    return Drawing([functools.partial(panel, front=front) for panel in panels], main=-2)


def cycles(front: Record, method: str | None = None) -> Drawing:
    panel = functools.partial(cycle_plots.best_cycle, front=front, method=method)
    rows = front_plots.some_pairs(front).items()
    return Drawing([functools.partial(panel, row=row, label=label) for label, row in rows], 0, 0.5)


def _learning(front: Record) -> Drawing:
    if not front.curves:
        raise InputError("only a sweep has learning curves")
    names = "return", *(each.name for each in OBJECTIVES if each.name in front.curves)
    panels = [functools.partial(front_plots.learning, front=front, name=name) for name in names]
    return Drawing(panels, height=0.5, same_x=True)


def _alone(panel: Callable[..., None]) -> Callable[[Record], Drawing]:
    return lambda front: Drawing([functools.partial(panel, front=front)], height=0.8)


def _uncertainty(front: Record) -> Drawing:
    scores = [point.score for point in front.points if point.score]
    if scores and all(score.power_variance is None for score in scores):
        raise InputError(f"no cycle has a power variance, since {scores[0].variance_note}")
    return _alone(fluctuation_plots.uncertainty)(front)


DRAWINGS: dict[str, Callable[[Record], Drawing]] = {
    "front": _front,
    "trade-off": _alone(front_plots.trade_off),
    "returns": _alone(front_plots.returns),
    "heats": _alone(front_plots.heats),
    "cycles": cycles,
    "learning": _learning,
    "uncertainty": _uncertainty,
}


def draw(front: Record, kind: str, new_figure: NewFigure = Figure, ax: Any = None) -> Figure:
    drawing = DRAWINGS[checks.one_of("plot", kind, DRAWINGS)](front)
    return styles.drawn(drawing, front.machine, ax, new_figure)


def draw_several(fronts: Mapping[str, Record], new_figure: NewFigure, ax: Any) -> Figure:
    names = ", ".join(dict.fromkeys(front.machine for front in fronts.values()))
    drawing = Drawing([functools.partial(front_plots.several, fronts=fronts)], height=0.8)
    return styles.drawn(drawing, names, ax, new_figure)


def draw_trajectory(
    inside: "Dataset", kind: str, new_figure: NewFigure = Figure, ax: Any = None
) -> Figure:
    if checks.one_of("plot", kind, ("cycle", "loop")) == "cycle":
        panels = trajectory_plots.control, trajectory_plots.heat_flows, trajectory_plots.state
        drawing = Drawing([functools.partial(p, inside=inside) for p in panels], 0, 0.42, True)
    elif "entropy" in inside and "energy" in inside:
        drawing = Drawing([functools.partial(trajectory_plots.loop, inside=inside)], height=0.8)
    else:
        raise InputError(f"the loop needs an entropy, and {inside.attrs['machine']} has none")
    return styles.drawn(drawing, inside.attrs["machine"], ax, new_figure)
