"""Automatic weights and least efficiencies on the three first machines, by each verb."""

from collections.abc import Iterator

import numpy as np

import qtmjax
from experiments import common
from qtmjax.machines import catalogue

EFFICIENCIES = {
    "qubit-fridge": [0.11, 0.24],
    "oscillator-engine": [0.495],
    "two-level-engine": [0.35, 0.45, 0.49, 0.497],
}


def rows(name: str, seeds: list[int]) -> Iterator[list[object]]:
    machine, asked = catalogue.find(name), {"c": "auto", "efficiency": EFFICIENCIES[name]}
    for verb, seed in ((qtmjax.optimize, 0), *((qtmjax.sweep, seed) for seed in seeds)):
        out = common.RUNS / f"{name}-whole-{verb.__name__}{seed}"
        front = verb(machine, **asked, seed=seed, out=out, overwrite=True, progress=False)
        points = [point for point in front.select() if point.status == "ok"]
        given = [point for point in points if point.least_efficiency in EFFICIENCIES[name]]
        chosen = np.sort([point.score.efficiency for point in points if point not in given])
        yield [
            name,
            f"`{front.best_method}`, seed {seed}",
            f"{front.weights[0]:g}",
            f"{chosen[0]:.3f} to {chosen[-1]:.3f}",
            f"{np.diff(chosen).max() / np.ptp(chosen):.2f}",
            ", ".join(f"{point.score.power:.4e} at {point.least_efficiency}" for point in given),
        ]


if __name__ == "__main__":
    names, seeds = common.names_and_seeds(__doc__, EFFICIENCIES)
    common.set_up()
    header = "Machine", "Method", "Lowest c", "Efficiencies", "Widest gap", "Power"
    common.print_table(header, (row for name in names for row in rows(name, seeds)))
