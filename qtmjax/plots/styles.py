"""How methods, baths and axes look. Sizes, fonts and the ink come from the user's own style.

Markers and dashes carry every distinction, so a plot reads in grey too. Unless the style has
colours of its own, they are those of Okabe and Ito, which the colour-blind can tell apart.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qtmjax.baths import NONE
from qtmjax.problem import Problem
from qtmjax.support.checks import InputError

COLUMN = 3.375  # inches: the width of one in the Physical Review
COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
MARKERS, DASHES = "os^Dv<>P", ("-", "--", "-.", ":")
# Of the baths, from the highest temperature to the lowest.
BATH_COLOURS = (
    "#e69f00", "#cc79a7", "#882255", "#999933", "#777777", "#44aa99", "#56b4e9", "#0072b2",
)  # fmt: skip
BATH_MARKERS = "^sDPX<>v"
BATH_HATCHES = "////", "xxx", "|||", "+++", "...", "---", "ooo", "\\\\\\\\"
GREY = "0.5"  # shows on a light ground and on a dark one
LEGEND: dict[str, Any] = {"frameon": False, "fontsize": "small", "handlelength": 1.8}
IN_ROWS: dict[str, Any] = {"fontsize": "x-small", "ncols": 4, "columnspacing": 0.8, "borderpad": 0}
RETURN = r"return $\langle r_c \rangle$"
TIME = r"time  [$\hbar / E$]"
FLUX = r"[$E^2 / \hbar$]"

Style = Any  # a dict of the arguments of a line
Panel = Callable[[Axes], None]


class Drawing(NamedTuple):
    """Panels, one above the other. `main` is the one for a user who gives a single axes."""

    panels: Sequence[Panel]
    main: int = 0
    height: float = 0.72  # of each, in widths
    same_x: bool = False


def drawn(drawing: Drawing, title: str, ax: Any, new_figure: Callable[..., Figure]) -> Figure:
    """Draw into the user's axes, or else into a new figure."""
    panels = drawing.panels
    if ax is None:
        size = matplotlib.rcParams["figure.figsize"]
        width = COLUMN if size == matplotlib.rcParamsDefault["figure.figsize"] else size[0]
        height = width * (0.12 + drawing.height * len(panels))
        figure = new_figure(figsize=(width, height), layout="constrained")
        places = figure.subplots(len(panels), sharex=drawing.same_x, squeeze=False)[:, 0]
        figure.suptitle(title, parse_math=False, fontsize="medium")
    else:
        places = np.ravel(np.array(ax, object))
        if not all(isinstance(each, Axes) for each in places) or not 0 < len(places) <= len(panels):
            raise InputError(
                f"ax must be one Matplotlib axes, or up to {len(panels)}, got {ax!r:.60}"
            )
        panels = panels if len(places) > 1 else [panels[drawing.main]]
    for panel, axes in zip(panels, places, strict=False):
        panel(axes)
        if drawing.same_x and axes is not places[-1]:
            axes.set_xlabel("")
    return places[0].get_figure(root=True)


def literal(name: str) -> str:
    """Return a label for a user's name. Matplotlib hides one with a `_` first, and reads `$`."""
    text = name.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def ink() -> Any:
    return matplotlib.rcParams["text.color"]


def colour(index: int) -> Any:
    cycle = matplotlib.rcParams["axes.prop_cycle"]
    own = cycle != matplotlib.rcParamsDefault["axes.prop_cycle"] and cycle.by_key().get("color")
    return (own or COLOURS)[index % len(own or COLOURS)]


def series(index: int, **changes: Any) -> Style:
    """Return the style of one among several fronts, weights or levels."""
    return {
        "color": colour(index),
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": DASHES[index % len(DASHES)],
        "markersize": 0.6 * matplotlib.rcParams["lines.markersize"],
        "linewidth": 0.7 * matplotlib.rcParams["lines.linewidth"],
    } | changes


def legend(axes: Axes, handles: list[Any] | None = None, **changes: Any) -> None:
    """Show each label once, if there is any."""
    labelled = {each.get_label(): each for each in handles or axes.get_legend_handles_labels()[0]}
    if labelled:
        axes.legend(handles=labelled.values(), **LEGEND | changes)


def of_method(method: str) -> Style:
    styles = {
        "sac": series(0, linestyle="--", markerfacecolor="none"),
        "sac-state": series(3, linestyle="-.", markerfacecolor="none"),
        "refined": series(0, color=ink(), marker="."),
        "gradient": series(2, linestyle="-", marker="+", markersize=6),
    }
    return styles.get(method, series(1, linestyle=":"))


def of_contacts(names: Sequence[str], betas: np.ndarray) -> dict[str, Style]:
    """Return a style for each bath, by its place among the temperatures, and one for none."""
    ranks = np.argsort(betas, stable=True).argsort()
    places = np.linspace(0, len(BATH_COLOURS) - 1, len(ranks)).astype(int)[ranks]
    styles = {
        name: series(rank, color=BATH_COLOURS[i], marker=BATH_MARKERS[i], label=literal(name))
        for name, rank, i in zip(names, ranks, places, strict=True)
    }
    return styles | {NONE: series(0, color=GREY, markerfacecolor="none", label=NONE)}


def contact_styles(problem: Problem) -> dict[str, Style]:
    return of_contacts(list(problem.baths), problem.baths.betas)


def hatch(style: Style) -> str:
    return BATH_HATCHES[BATH_COLOURS.index(style["color"])]


def against_power(axes: Axes, problem: Problem, label: str) -> None:
    axes.set(xlabel=power_label(problem), ylabel=label)
    compact(axes, "x")


def power_label(problem: Problem) -> str:
    kind = {"engine": "", "refrigerator": "cooling ", "heat-pump": "heating "}[problem.mode]
    return f"{kind}power  {FLUX}"


def compact(axes: Axes, axis: Any) -> None:
    """Move a power of ten out of the ticks, unless the user's axis is not a linear one."""
    if getattr(axes, f"get_{axis}scale")() == "linear":
        axes.ticklabel_format(axis=axis, scilimits=(-2, 3), useMathText=True)


def zero_line(axes: Axes) -> None:
    axes.axhline(0, color=GREY, linewidth=0.5, zorder=0)
