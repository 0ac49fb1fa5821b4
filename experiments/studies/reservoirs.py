"""Sweep machines beyond two plain baths with no settings, and compare them with `optimize`.

python -m experiments.studies.reservoirs [--no-agent] [--seeds 0 1] [NAME ...]

Shares are of the best of all these runs. Cells list the seeds, and the last of the warnings and of
the seconds are those of `optimize`.
"""

import argparse
import warnings

from experiments import common
from experiments.machines.reservoirs import MACHINES
from qtmjax.api.front import Front


def summed(front: Front, method: str) -> float:
    return sum(max(row.mean, 0) for row in front.summary(method)) if method in front.methods else 0


def row(name: str, asked: argparse.Namespace, methods: list[str]) -> list[object]:
    machine = MACHINES[name]()
    searched = common.optimized(name, machine)
    fronts = [common.swept(f"seed{s}", machine, seed=s, agent=asked.agent) for s in asked.seeds]
    sums = [[summed(front, method) for front in fronts] for method in methods]
    sums += ([summed(searched, method)] for method in ("gradient", "steady"))
    best = max(map(max, sums))
    return [
        name,
        *(common.listed(value / best for value in each) for each in sums),
        ", ".join(str(len(front.cycle(1))) for front in fronts),
        common.of_each([*fronts, searched], lambda run: len(run["warnings"])),
        common.of_each([*fronts, searched], lambda run: run["seconds"]["total"]),
    ]


if __name__ == "__main__":
    parser = common.study_parser(__doc__, MACHINES, seeds=[0, 1])
    common.add_no_agent(parser)
    asked = parser.parse_args()
    common.set_up()
    warnings.simplefilter("ignore", UserWarning)  # the table counts them
    methods = ["sac"] * asked.agent + ["refined"]
    shares = (f"`{method}`" for method in (*methods, "gradient", "steady"))
    header = "Machine", *shares, "Steps at c = 1", "Warnings", "Seconds"
    common.print_table(header, (row(name, asked, methods) for name in asked.names))
