"""A sweep of the preset `quick`, stage by stage."""

import functools
from collections.abc import Sequence

import jax

from experiments.benchmarks.contenders import Attempts, true_returns
from qtmjax.api.preparation import prepared
from qtmjax.api.request import Request
from qtmjax.machines.base import Machine
from qtmjax.runtime.trainer import Trainer
from qtmjax.support import pytrees
from qtmjax.training.cycle_stages import choose_challengers, choose_periods


def attempts(machine: Machine, weights: Sequence[float], seed: int) -> Attempts:
    preparation = prepared(Request.checked(machine, {}, weights, seed=seed))
    trainer = Trainer(preparation.tasks, preparation.settings, jax.devices()[:1])
    for stage in trainer.stages:
        trainer.advance()
        if stage.function in (choose_periods, choose_challengers):
            best = pytrees.pick(trainer.layout.gather(trainer.work.refined_cycles), 0)
            steps = preparation.survey_steps[0] + sum(trainer.machine_steps.values())
            hold = trainer.settings.measuring.hold
            yield steps, functools.partial(true_returns, machine, best, weights, hold)
