"""What each ingredient is worth: the first agent's front without it.

python -m experiments.studies.ingredients [--seeds 0 1] [NAME ...]

The core of the method is tried on the paper's machines, and the rest on the hard ones.
"""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax

import qtmjax
from experiments import common
from experiments.studies import unlike_machines
from qtmjax.pipeline.phases import Phase
from qtmjax.settings.tables import Settings
from qtmjax.runtime.trainer import Trainer
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request
from qtmjax.simulator.results import Results
from qtmjax.settings.tables import SurrogateSettings

NOISE = 0.45, 0.26  # the mean sizes of the fluxes in the oscillator's best cycle
HARD = ("steered-spin", "sharp-qubit", "weak-qubit", "wide-oscillator", "weak-oscillator")
MACHINES = {name: unlike_machines.MACHINES[name] for name in HARD}
MACHINES["noisy-oscillator"] = lambda: qtmjax.Noisy(qtmjax.OscillatorEngine(), NOISE)
OF_THE_PAPER = {machine.name: type(machine) for machine in common.MACHINES}
FIRST_AGENT = {"training": {"budget": 1, "evaluations": 4}, "refinement": {"rounds": 0}}
WITHOUT = {
    "nothing": {},
    "exploring environments": {"training.exploring_share": 0},
    "sampled actions": {"agent.sampled_actions": 0},
    "the second critic": {"agent.twins": 1},
    "the state-norm penalty": {"agent.norm_penalty": 0},
    "the tiled start": {"surrogate.tiled": False},
}
Q_NETWORK = {"critic": "joint", "shaping": True, "n_step": 4, "discount": 0.99}
WITHOUT_CORE = {
    "nothing": {},
    "the value gradients": {"agent.gradient_weight": 0},
    "SOAP for the agent": {"agent.optimizer": "adam"},
    "SOAP for the surrogate": {"surrogate.optimizer": "adam"},
    "the model-based value": {f"agent.{name}": value for name, value in Q_NETWORK.items()},
}


def summed_returns(machine: Any, without: dict, seed: int) -> Iterator[float]:
    """Yield that of each row. Those that change only the agent share one fit of the surrogate."""
    request = Request.checked(machine, {}, seed=seed, settings=FIRST_AGENT)
    preparation = prepared(request)

    @functools.cache
    def fitted(surrogate: SurrogateSettings) -> tuple[Trainer, tuple]:
        settings = dataclasses.replace(preparation.settings, surrogate=surrogate)
        trainer = Trainer(preparation.tasks, settings, jax.devices()[:1])
        while trainer.ended_phase != 1:
            trainer.advance()
        return trainer, trainer.snapshot()

    @functools.cache
    def trained(settings: Settings) -> float:
        trainer, snapshot = fitted(settings.surrogate)
        trainer.restore(*snapshot)
        trainer.replan([Phase("training", settings)])
        while not trainer.done:
            trainer.advance()
        points = Results(trainer, preparation).points(preparation.machines[0], 0)
        counted = (p for p in points if p.c in unlike_machines.WEIGHTS and p.status == "ok")
        return sum(point.score.weighted_return for point in counted)

    for changes in without.values():
        idle = "agent.norm_penalty" in changes and not request.noisy.machine.switchable
        yield trained(preparation.settings.with_open({} if idle else changes))


def row(name: str, machine: Any, without: dict, seeds: list[int]) -> list[str]:
    best = unlike_machines.ceiling(name, machine)
    by_seed = [list(summed_returns(machine, without, seed)) for seed in seeds]
    return [name, *(common.listed(r / best for r in each) for each in zip(*by_seed, strict=True))]


if __name__ == "__main__":
    names, seeds = common.names_and_seeds(__doc__, MACHINES | OF_THE_PAPER)
    common.set_up()
    for machines, without in ((MACHINES, WITHOUT), (OF_THE_PAPER, WITHOUT_CORE)):
        if chosen := [name for name in names if name in machines]:
            rows = (row(name, machines[name](), without, seeds) for name in chosen)
            common.print_table(["Left out:", *without], rows)
            print()
