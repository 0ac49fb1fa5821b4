"""The counterpart of each of the paper's results figures, and of its table of coherence.

python -m experiments.figures [--preset NAME] [--seeds N]
"""

import argparse
import dataclasses
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import qtmjax
from experiments import common
from qtmjax.api.front import Front
from qtmjax.cycles import baselines
from qtmjax.files.config import Config
from qtmjax.plots import cycle_plots, plots, styles
from qtmjax.plots.styles import contact_styles
from qtmjax.support import checks

TRAINING_WEIGHT = 0.6


def training(front: Front, qubit: qtmjax.QubitFridge) -> Figure:
    """The first seed's training at one weight, its final cycle, and the baths' couplings."""
    figure = Figure((10, 9), layout="constrained")
    axes = figure.subplot_mosaic("AAA;BBB;CDE;FFG", height_ratios=[2, 1, 1.6, 1.8])
    curves, at = front.curves, (slice(None), 0, front.weights.index(TRAINING_WEIGHT))
    step = curves["step"]
    for name, label, colour, line in (
        ("return", styles.RETURN, "black", "-"),
        ("power", r"$\langle P \rangle / P_0$", "#009e73", "-."),
        ("minus_entropy", r"$-\langle \Sigma \rangle / \Sigma_0$", "#e69f00", ":"),
    ):
        axes["A"].plot(step, curves[name][at], line, color=colour, label=label)
    trapezoid = next(p for p in front.select("trapezoid") if p.c == TRAINING_WEIGHT)
    axes["A"].axhline(trapezoid.score["return"], color="0.5", ls="--", label="best trapezoid")
    axes["A"].set(ylabel="running mean", xlabel="training step", ylim=(-2, 2))
    axes["A"].legend(ncols=4, frameon=False, loc="lower right")
    axes["B"].plot(step, curves["c"][at], color="black")
    axes["B"].set(ylabel="weight $c$", xlabel="training step", ylim=(0.35, 1.05))

    for panel, report in zip("CDE", (0, 1 + len(step) // 8, -1), strict=True):
        u = curves["u"][at][report]
        cycle_plots.mark_steps(axes[panel], front.problem, np.arange(-len(u), 0), u, None)
        axes[panel].set(xlabel=f"steps before step {step[report]}", ylabel="control $u$")
    for panel in "CDEFG":
        axes[panel].set_ylim(qubit.u_min - 0.03, qubit.u_max + 0.03)

    span = trapezoid.cycle.durations(qubit).sum()
    cycle_plots.cycle_steps(
        axes["F"], qubit, trapezoid.cycle, span, color="#d55e00", linestyle="--"
    )
    first = next(p for p in front.select("sac") if p.c == TRAINING_WEIGHT)
    if first.cycle:
        cycle_plots.cycle_steps(axes["F"], qubit, first.cycle, span)
    u = np.linspace(qubit.u_min, qubit.u_max, 400)
    (hot, _), (cold, _) = qubit.couplings(u)
    axes["G"].plot(hot, u, color=contact_styles(front.problem)["hot"]["color"], label="hot")
    axes["G"].plot(
        cold, u, "--", color=contact_styles(front.problem)["cold"]["color"], label="cold"
    )
    axes["G"].set(xlabel=r"coupling $\gamma_u$  [energy / $\hbar$]", ylabel="control $u$")
    axes["G"].legend(frameon=False)
    figure.suptitle(f"qubit-fridge at $c$ = {TRAINING_WEIGHT}, preset {front.run['preset']}")
    return figure


def coherence_rows(front: Front, qubit: qtmjax.QubitFridge) -> list[list[str]]:
    rows = []
    for row in reversed(front.summary("sac")):
        if row.c in (1, 0.8, 0.6, 0.4) and (cycle := row.best.cycle):
            same_period = baselines.trapezoid(qubit, 2 * np.pi / (len(cycle) * qubit.dt))
            values = (f"{qtmjax.coherence(qubit, each):.3f}" for each in (cycle, same_period))
            rows.append([f"{row.c:g}", str(len(cycle)), *values])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--preset", default="quick")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--config", type=Path, help="changes to the preset")
    parser.add_argument("--out", type=Path, default=common.FIGURES)
    options = parser.parse_args()
    paper = options.preset == "paper"
    common.set_up(options.seeds * (len(checks.weights(None)) if paper else 1), large=paper)
    options.out.mkdir(parents=True, exist_ok=True)

    for machine in common.MACHINES:
        settings = Config(options.config).tables
        asked = {"preset": options.preset, "seeds": options.seeds, "settings": settings}
        front = common.swept(f"{options.preset}-{options.seeds}-seeds", machine, **asked)
        others = common.swept("state0", machine, preset="state").select("sac-state")
        others += common.ceiling(machine).points
        compared = dataclasses.replace(front, points=(*front.points, *others))
        print(compared, end="\n\n")
        figures = {name: Figure((9, 3.6), layout="constrained") for name in ("front", "cycles")}
        plots.draw(compared, "front", ax=figures["front"].subplots(1, 2))
        styles.drawn(plots.cycles(front, "sac"), "", figures["cycles"].subplots(2, 2), Figure)
        if isinstance(machine, qtmjax.QubitFridge):
            figures["training"] = training(front, machine)
            header = "c", "period in steps", "sac", "trapezoid of that period"
            common.print_table(header, coherence_rows(front, machine))
        for name, figure in figures.items():
            figure.savefig(options.out / f"{machine.name}-{name}.png", dpi=110)


if __name__ == "__main__":
    main()
