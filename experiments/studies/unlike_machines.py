"""A default sweep of each of many unlike machines, and `optimize`, against the best that is known.

python -m experiments.studies.unlike_machines [--preset standard] [--no-agent] [--seeds 0 1]
    [NAME ...]

Cells list the seeds. The last of the warnings and of the seconds are those of `optimize`.
"""

import argparse
import functools
import warnings

from experiments import common
from experiments.machines import spin_chain, unlike
from qtmjax.api.front import Front

WEIGHTS = [0.6, 0.8, 1.0]
CHAINS = {f"chain-of-{n}": functools.partial(spin_chain.chain, n) for n in (2, 3, 4, 5)}
MACHINES = unlike.MACHINES | CHAINS
# The best summed returns that long searches on the true models have found. The other machines
# are compared with the best of the runs at hand.
BEST_KNOWN = {
    "fine-qubit": 2.747, "fine-oscillator": 2.2573, "qubit-in-hertz": 2.7093,
    "fine-two-level": 1.9459, "weak-qubit": 5.8501, "sharp-qubit": 3.3754,
    "wide-oscillator": 3.2908, "two-level-fridge": 2.3349, "steered-spin": 2.2974,
    "maser": 4.4006, "transmon-fridge": 2.7509, "chain-of-2": 2.6988,
    "chain-of-3": 2.6334, "weak-oscillator": 5.08,
}  # fmt: skip


def summed(front: Front, method: str) -> float:
    return common.returns(front, method)[[front.weights.index(c) for c in WEIGHTS]].sum()


def row(name: str, asked: argparse.Namespace, methods: list[str]) -> list[object]:
    machine, options = MACHINES[name](), {"preset": asked.preset, "agent": asked.agent}
    fronts = [
        common.swept(f"{name}-{asked.preset}-seed{seed}", machine, seed=seed, **options)
        for seed in asked.seeds
    ]
    searched = common.optimized(name, machine, c=WEIGHTS)
    sums = [[summed(front, method) for front in fronts] for method in methods]
    sums.append([summed(searched, "gradient")])
    best = BEST_KNOWN.get(name) or max(map(max, sums))
    return [
        name,
        common.of_each(fronts, lambda run: run["order"][0]),
        *(common.listed(value / best for value in each) for each in sums),
        common.of_each(fronts, lambda run: len(run["sizing"]["enlarged"])),
        common.of_each([*fronts, searched], lambda run: len(run["warnings"])),
        common.of_each([*fronts, searched], lambda run: run["seconds"]["total"]),
    ]


if __name__ == "__main__":
    parser = common.study_parser(__doc__, MACHINES, seeds=[0, 1])
    parser.add_argument("--preset", default="quick")
    common.add_no_agent(parser)
    asked = parser.parse_args()
    common.set_up()
    warnings.simplefilter("ignore", UserWarning)  # the table counts them
    methods = ["sac"] * asked.agent + ["refined"]
    shares = (f"`{method}`" for method in (*methods, "gradient"))
    header = "Machine", "Order", *shares, "Enlarged", "Warnings", "Seconds"
    common.print_table(header, (row(name, asked, methods) for name in asked.names))
