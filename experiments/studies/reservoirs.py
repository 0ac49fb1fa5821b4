"""Sweep machines beyond two plain baths with no settings, and compare them with `optimize`."""

import argparse
import warnings

import qtmjax
from experiments import common
from experiments.machines.reservoirs import MACHINES
from qtmjax.reports.front import Front


def summed(front: Front, method: str) -> float:
    return sum(max(row.mean, 0) for row in front.summary(method)) if method in front.methods else 0


def row(name: str, seeds: list[int]) -> list[object]:
    machine = MACHINES[name]()
    best = qtmjax.optimize(machine, out=common.RUNS / f"{name}-optimize", overwrite=True)
    fronts = [
        qtmjax.sweep(machine, seed=seed, out=common.RUNS / f"{name}-seed{seed}", resume=True)
        for seed in seeds
    ]
    ceiling = summed(best, "gradient")
    shares = (common.listed(summed(f, m) / ceiling for f in fronts) for m in ("sac", "refined"))
    steps = ", ".join(str(len(front.cycle(1))) for front in fronts)
    warned = ", ".join(str(len(front.run["warnings"])) for front in fronts)
    seconds = ", ".join(f"{front.run['seconds']['total']:.0f}" for front in fronts)
    return [name, *shares, f"{summed(best, 'steady') / ceiling:.3f}", steps, warned, seconds]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MACHINES))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    asked = parser.parse_args()
    common.set_up()
    warnings.simplefilter("ignore", UserWarning)  # the table counts them
    header = "Machine", "`sac`", "`refined`", "`steady`", "Steps at c = 1", "Warnings", "Seconds"
    common.print_table(header, (row(name, asked.seeds) for name in asked.names))
