"""Which panels make up each kind of plot."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from matplotlib.figure import Figure

from qtmjax.plots import cycle_plots, front_plots, trajectory_plots
from qtmjax.plots.styles import Drawing, drawn
from qtmjax.problem import OBJECTIVES
from qtmjax.results.record import Record
from qtmjax.support import checks
from qtmjax.support.checks import InputError

if TYPE_CHECKING:
    from xarray import Dataset

NewFigure = Callable[..., Figure]


def _alone(panel: Callable[..., None], **arguments: Any) -> Drawing:
    return Drawing([partial(panel, **arguments)], height=0.8)


def _front(front: Record) -> Drawing:
    returns = partial(front_plots.returns, name_prices=False)
    panels: list[Any]
    if front._priced:
        panels, main = [front_plots.discs, front_plots.variances, returns, front_plots.heats], 0
    elif front.weights:
        panels, main = [returns, front_plots.trade_off, front_plots.heats], 1
    else:  # it has only least efficiencies
        panels, main = [front_plots.trade_off, front_plots.heats], 0
    return Drawing([partial(panel, front=front) for panel in panels], main)


def cycles(front: Record, method: str | None = None) -> Drawing:
    panel = partial(cycle_plots.best_cycle, front=front, method=method)
    rows = front_plots.some_rows(front).items()
    return Drawing([partial(panel, row=row, label=label) for label, row in rows], height=0.5)


def _learning(front: Record) -> Drawing:
    if not front.curves:
        raise InputError("only a sweep has learning curves")
    names = "return", *(each.name for each in OBJECTIVES if each.name in front.curves)
    panels = [partial(front_plots.learning, front=front, name=name) for name in names]
    return Drawing(panels, height=0.5, same_x=True)


def _uncertainty(front: Record) -> Drawing:
    scores = [point.score for point in front.points if point.score]
    if scores and all(score.power_variance is None for score in scores):
        raise InputError(f"no cycle has a power variance, since {scores[0].variance_note}")
    return _alone(front_plots.uncertainty, front=front)


DRAWINGS: dict[str, Callable[[Record], Drawing]] = {
    "front": _front,
    "trade-off": lambda front: _alone(front_plots.trade_off, front=front),
    "returns": lambda front: _alone(front_plots.returns, front=front),
    "heats": lambda front: _alone(front_plots.heats, front=front),
    "cycles": cycles,
    "learning": _learning,
    "uncertainty": _uncertainty,
}


def draw(front: Record, kind: str, new_figure: NewFigure = Figure, ax: Any = None) -> Figure:
    drawing = DRAWINGS[checks.one_of("plot", kind, DRAWINGS)](front)
    return drawn(drawing, front.machine, ax, new_figure)


def draw_several(fronts: Mapping[str, Record], new_figure: NewFigure, ax: Any) -> Figure:
    names = ", ".join(dict.fromkeys(front.machine for front in fronts.values()))
    return drawn(_alone(front_plots.several, fronts=fronts), names, ax, new_figure)


def draw_scan(
    fronts: Sequence[tuple[Mapping[str, float], Record]],
    kind: str,
    c: float,
    new_figure: NewFigure,
    ax: Any,
) -> Figure:
    checks.one_of("plot", kind, ("front", "efficiency", "power", "entropy_production"))
    for _, front in fronts:
        front._best_at(c, None, None)  # refuses a weight that it lacks, before a figure is opened
    drawing = _alone(front_plots.against_parameter, fronts=fronts, name=kind, c=c)
    return drawn(drawing, fronts[0][1].machine, ax, new_figure)


def draw_trajectory(
    inside: "Dataset", kind: str, new_figure: NewFigure = Figure, ax: Any = None
) -> Figure:
    if checks.one_of("plot", kind, ("cycle", "loop")) == "cycle":
        panels = trajectory_plots.control, trajectory_plots.heat_flows, trajectory_plots.state
        drawing = Drawing([partial(p, inside=inside) for p in panels], height=0.42, same_x=True)
    elif "entropy" in inside and "energy" in inside:
        drawing = _alone(trajectory_plots.loop, inside=inside)
    else:
        raise InputError(f"the loop needs an entropy, and {inside.attrs['machine']} has none")
    return drawn(drawing, inside.attrs["machine"], ax, new_figure)
