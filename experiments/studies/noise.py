"""The return reached against the noise on each reading. Cycles are scored on the clean machine."""

import jax
import numpy as np
from matplotlib.figure import Figure

import qtmjax
from experiments import common
from qtmjax.machines.base import Machine
from qtmjax.results.plots import METHOD_STYLES

LEVELS = (1, 0, 3)  # in mean sizes of each flux in the best cycle


def mean_sizes(machine: Machine, cycle: qtmjax.Cycle) -> np.ndarray:
    """Return the means of |J_hot| and |J_cold| over the steps of the settled cycle."""
    actions = qtmjax.Action(np.tile(cycle.u, 40), np.tile(cycle.bath_indices(), 40))
    heat_flux = jax.lax.scan(machine.step, machine.initial_state(), actions)[1]
    return np.abs(np.asarray(heat_flux[-len(cycle) :], float)).mean(0)


def main() -> None:
    common.set_up()
    figure, rows = Figure((9, 3.4), layout="constrained"), []
    for axes, machine in zip(figure.subplots(1, 2, sharey=True), common.MACHINES, strict=True):
        sizes = [float(f"{s:.2g}") for s in mean_sizes(machine, common.ceiling(machine).cycle(1))]
        fronts = {
            level: common.swept(
                f"noise{level}" if level else "quick",
                qtmjax.Noisy(machine, level and level * np.array(sizes)),
            )
            for level in LEVELS
        }
        for method in ("sac", "refined"):
            kept = [
                common.summed(fronts[n], method) / common.summed(fronts[0], method)
                for n in sorted(LEVELS)
            ]
            axes.plot(sorted(LEVELS), kept, label=method, **METHOD_STYLES[method])
            rows.append([machine.name, sizes, method, *(f"{each:.3f}" for each in kept[1:])])
        axes.set(
            title=machine.name,
            xlabel="noise / mean size of the flux",
            ylabel="summed return / clean result",
        )
        axes.legend(frameon=False)
    figure.savefig(common.FIGURES / "noise.png", dpi=100)
    common.print_table(
        ["machine", "mean sizes", "method", *(f"noise {n}" for n in sorted(LEVELS)[1:])], rows
    )


if __name__ == "__main__":
    main()
