"""Every seed of `quick` on the paper's machines, as a share of the gradient search."""

from collections.abc import Iterator

import numpy as np

from experiments import common

SEEDS = 3


def rows() -> Iterator[list[object]]:
    for machine in common.MACHINES:
        best = common.returns(common.ceiling(machine), "gradient")
        fronts = [common.swept(f"quick{seed}", machine, seed=seed) for seed in range(SEEDS)]
        for method in ("sac", "refined"):
            found = np.hstack([common.returns(front, method) for front in fronts])
            shares = found.sum(0) / best.sum(), (found / best).min(0)
            failed = sum(p.status == "failed" for front in fronts for p in front.select(method))
            yield [machine.name, f"`{method}`", *map(common.listed, shares), failed]


if __name__ == "__main__":
    common.set_up()
    header = "Machine", "Method", "Summed", "At its worst weight", "Failed"
    common.print_table(header, rows())
