"""A default sweep of each of many unlike machines, against the gradient search.

python -m experiments.studies.unlike_machines [--preset standard] [--seeds 0 1] [NAME ...]
"""

import argparse
import functools
import warnings

import qtmjax
from experiments import common
from experiments.machines import spin_chain, unlike
from qtmjax.machines.base import Machine
from qtmjax.reports.front import Front
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request

WEIGHTS = [0.6, 0.8, 1.0]
GENERATIONS = 30  # three weights need fewer than thirteen
CHAINS = {f"chain-of-{n}": functools.partial(spin_chain.chain, n) for n in (2, 3, 4, 5)}
MACHINES = unlike.MACHINES | CHAINS
# The best summed returns that long searches on the true models have found.
BEST_KNOWN = {
    "fine-qubit": 2.747, "fine-oscillator": 2.2573, "qubit-in-hertz": 2.7093,
    "fine-two-level": 1.9459, "weak-qubit": 5.8501, "sharp-qubit": 3.3754,
    "wide-oscillator": 3.2908, "two-level-fridge": 2.3349, "steered-spin": 2.2974,
    "maser": 4.4006, "transmon-fridge": 2.7509, "chain-of-2": 2.6988,
    "chain-of-3": 2.6334, "weak-oscillator": 5.08,
}  # fmt: skip


def ceiling(name: str, machine: Machine | qtmjax.Noisy) -> float:
    """Search with the hold and the periods of a sweep, since fine steps are beyond its reach."""
    if name in BEST_KNOWN:
        return BEST_KNOWN[name]
    out = common.RUNS / f"{name}-optimize"
    if not (out / "run.json").exists():
        preparation = prepared(Request.checked(machine, {}))
        sizes, scaled = preparation.settings.measuring, preparation.machines[0]
        held = scaled.replace(dt=scaled.dt * sizes.hold)
        longest = sizes.longest_period
        qtmjax.optimize(held, WEIGHTS, longest_period=longest, generations=GENERATIONS, out=out)
    return summed(qtmjax.load(out), "gradient")


def summed(front: Front, method: str) -> float:
    return sum(row.mean for row in front.summary(method) if row.c in WEIGHTS)


def row(name: str, preset: str, seeds: list[int]) -> list[object]:
    outs = [common.RUNS / f"{name}-{preset}-seed{seed}" for seed in seeds]
    fronts = [
        qtmjax.sweep(MACHINES[name](), preset=preset, seed=seed, out=out, resume=True)
        for seed, out in zip(seeds, outs, strict=True)
    ]
    best, sizes = ceiling(name, MACHINES[name]()), fronts[0].run["settings"]["measuring"]
    shares = (
        common.listed(summed(f, method) / best for f in fronts) for method in ("sac", "refined")
    )
    counts = (
        ", ".join(f"{count(front.run):.0f}" for front in fronts)
        for count in (
            lambda run: len(run["sizing"]["enlarged"]),
            lambda run: len(run["warnings"]),
            lambda run: run["seconds"]["total"],
        )
    )
    return [name, sizes["hold"], sizes["run_length"], *shares, *counts]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(MACHINES))
    parser.add_argument("--preset", default="quick")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1])
    asked = parser.parse_args()
    common.set_up()
    warnings.simplefilter("ignore", UserWarning)  # the table counts them
    header = "Machine", "Hold", "Run", "`sac`", "`refined`", "Enlarged", "Warnings", "Seconds"
    common.print_table(header, (row(name, asked.preset, asked.seeds) for name in asked.names))
