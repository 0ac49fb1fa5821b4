"""The return reached against the noise on each reading. Cycles are scored on the clean machine.

python -m experiments.studies.noise [NAME ...] [--levels 1 3] [--seeds 0 1 2] [--no-agent]

Shares are of the mean clean result. With no arguments it also draws the manual's figure.
"""

import argparse
from collections.abc import Iterator

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import qtmjax
from experiments import common
from qtmjax.machines.base import Machine
from qtmjax.plots.styles import of_method

MACHINES = {machine.name: machine for machine in common.MACHINES}
LEVELS = [1.0, 3.0]  # in mean sizes of each flux in the best cycle


def mean_sizes(machine: Machine, cycle: qtmjax.Cycle) -> np.ndarray:
    """Return the means of |J_hot| and |J_cold| over the settled cycle, to two digits."""
    actions = qtmjax.Action(np.tile(cycle.u, 40), np.tile(cycle.bath_indices(), 40))
    heat_flux = jax.lax.scan(machine.step, machine.initial_state(), actions)[1]
    return np.array([float(f"{size:.2g}") for size in np.abs(heat_flux[-len(cycle) :]).mean(0)])


def rows(
    machine: Machine, asked: argparse.Namespace, methods: list[str], axes: Axes
) -> Iterator[list[object]]:
    """Yield a row for each level, and then draw them."""
    sizes = mean_sizes(machine, common.optimized("seed0", machine).cycle(1))
    levels, sums = [0, *asked.levels], []
    for level in levels:
        label, noisy = f"noise{level:g}-seed", qtmjax.Noisy(machine, level * sizes)
        fronts = [
            common.swept(f"{label}{seed}", noisy, seed=seed, agent=asked.agent)
            for seed in asked.seeds
        ]
        sums.append([[common.summed(front, method) for front in fronts] for method in methods])
        kept = np.array(sums) / np.mean(sums[0], 1, keepdims=True)
        yield [
            machine.name,
            sizes,
            f"{level:g}",
            *map(common.listed, kept[-1]),
            common.listed(cost for front in fronts for cost in front.run.get("noise_cost", ())),
            ", ".join(f"{front.run['machine_steps']:.2e}" for front in fronts),
            common.of_each(fronts, lambda run: run["seconds"]["total"]),
        ]
    for method, shares in zip(methods, kept.swapaxes(0, 1), strict=True):
        style = of_method(method)
        axes.plot(levels, shares.mean(1), label=method, **style | {"marker": ""})
        axes.plot(levels, shares, **style | {"linestyle": ""})
    axes.set(
        title=machine.name,
        xlabel="noise / mean size of the flux",
        ylabel="summed return / clean result",
    )
    axes.legend(frameon=False)


def main() -> None:
    parser = common.study_parser(__doc__, MACHINES, seeds=[0, 1, 2])
    parser.add_argument("--levels", type=float, nargs="+", default=LEVELS)
    common.add_no_agent(parser)
    asked = parser.parse_args()
    common.set_up()
    methods, figure = ["sac"] * asked.agent + ["refined"], Figure((9, 3.4), layout="constrained")
    (panels,) = figure.subplots(1, len(asked.names), sharey=True, squeeze=False)
    shares = (f"`{method}`" for method in methods)
    common.print_table(
        ["Machine", "Mean sizes", "Noise", *shares, "`noise_cost`", "Machine steps", "Seconds"],
        (
            row
            for name, axes in zip(asked.names, panels, strict=True)
            for row in rows(MACHINES[name], asked, methods, axes)
        ),
    )
    if asked == parser.parse_args([]):
        figure.savefig(common.FIGURES / "noise.png", dpi=100)


if __name__ == "__main__":
    main()
