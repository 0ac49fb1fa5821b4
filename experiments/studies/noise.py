"""The return reached against the noise on each reading. Cycles are scored on the clean machine."""

import jax
import numpy as np
from matplotlib.figure import Figure

import qtmjax
from experiments import common
from qtmjax.machines.base import Machine
from qtmjax.reports.styles import of_method

LEVELS = (0, 1, 3)  # in mean sizes of each flux in the best cycle
SEEDS = 3


def mean_sizes(machine: Machine, cycle: qtmjax.Cycle) -> np.ndarray:
    """Return the means of |J_hot| and |J_cold| over the settled cycle, to two digits."""
    actions = qtmjax.Action(np.tile(cycle.u, 40), np.tile(cycle.bath_indices(), 40))
    heat_flux = jax.lax.scan(machine.step, machine.initial_state(), actions)[1]
    return np.array([float(f"{size:.2g}") for size in np.abs(heat_flux[-len(cycle) :]).mean(0)])


def main() -> None:
    common.set_up(SEEDS)
    figure, rows = Figure((9, 3.4), layout="constrained"), []
    for axes, machine in zip(figure.subplots(1, 2, sharey=True), common.MACHINES, strict=True):
        sizes = mean_sizes(machine, common.ceiling(machine).cycle(1))
        fronts = [common.swept(f"quick-{SEEDS}-seeds", machine, seeds=SEEDS)] + [
            common.swept(f"noise{level}", qtmjax.Noisy(machine, level * sizes), seeds=SEEDS)
            for level in LEVELS[1:]
        ]
        for method in ("sac", "refined"):
            sums = np.array([common.returns(front, method).sum(0) for front in fronts])
            kept, style = sums / sums[0].mean(), of_method(method)
            axes.plot(LEVELS, kept.mean(1), label=method, **style | {"marker": ""})
            axes.plot(LEVELS, kept, **style | {"linestyle": ""})
            rows.append([machine.name, sizes, method, *map(common.listed, kept[1:])])
        axes.set(
            title=machine.name,
            xlabel="noise / mean size of the flux",
            ylabel="summed return / clean result",
        )
        axes.legend(frameon=False)
    figure.savefig(common.FIGURES / "noise.png", dpi=100)
    common.print_table(
        ["machine", "mean sizes", "method", *(f"noise {n}" for n in LEVELS[1:])], rows
    )


if __name__ == "__main__":
    main()
