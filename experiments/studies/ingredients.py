"""What each ingredient is worth: the first agent's front without it.

python -m experiments.studies.ingredients [--seeds 0 1] [NAME ...]

The core of the method is tried on the paper's machines, and the rest on the hard ones.
"""

from typing import Any

import qtmjax
from experiments import common
from experiments.studies import unlike_machines
from qtmjax.settings import presets

NOISE = 0.45, 0.26  # the mean sizes of the fluxes in the oscillator's best cycle
HARD = ("steered-spin", "sharp-qubit", "weak-qubit", "wide-oscillator", "weak-oscillator")
MACHINES = {name: unlike_machines.MACHINES[name] for name in HARD}
MACHINES["noisy-oscillator"] = lambda: qtmjax.Noisy(qtmjax.OscillatorEngine(), NOISE)
OF_THE_PAPER = {machine.name: type(machine) for machine in common.MACHINES}
FIRST_AGENT = {"training": {"budget": 1, "evaluations": 4}}
WITHOUT = {
    "nothing": {},
    "exploring environments": {"training": {"exploring_share": 0}},
    "sampled actions": {"agent": {"sampled_actions": 0}},
    "the second critic": {"agent": {"twins": 1}},
    "the state-norm penalty": {"agent": {"norm_penalty": 0}},
}
Q_NETWORK = {"critic": "joint", "shaping": True, "n_step": 4, "discount": 0.99}
WITHOUT_CORE = {
    "nothing": {},
    "the value gradients": {"agent": {"gradient_weight": 0}},
    "SOAP": {"agent": {"optimizer": "adam"}},
    "the model-based value": {"agent": Q_NETWORK},
}


def row(name: str, machine: Any, without: dict, seeds: list[int]) -> list[str]:
    clean = getattr(machine, "machine", machine)
    best = unlike_machines.BEST_KNOWN.get(name) or unlike_machines.summed(
        common.ceiling(clean), "gradient"
    )

    def share(left_out: str, seed: int) -> float:
        label = f"{name}-without-{left_out.replace(' ', '-')}-seed{seed}"
        settings = presets.merged(FIRST_AGENT, without[left_out])
        front = common.swept(label, machine, seed=seed, refine=False, settings=settings)
        return unlike_machines.summed(front, "sac") / best

    def cell(left_out: str) -> str:
        if "norm_penalty" in without[left_out].get("agent", ()) and not clean.switchable:
            return ""  # it acts only where baths are switched
        return common.listed(share(left_out, seed) for seed in seeds)

    return [name, *map(cell, without)]


if __name__ == "__main__":
    names, seeds = common.names_and_seeds(__doc__, MACHINES | OF_THE_PAPER)
    common.set_up()
    for machines, without in ((MACHINES, WITHOUT), (OF_THE_PAPER, WITHOUT_CORE)):
        if chosen := [name for name in names if name in machines]:
            rows = (row(name, machines[name](), without, seeds) for name in chosen)
            common.print_table(["Left out:", *without], rows)
            print()
