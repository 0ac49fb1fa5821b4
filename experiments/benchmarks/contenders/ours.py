"""A sweep of the preset `quick`, stage by stage."""

import functools
from collections.abc import Sequence

import jax

from experiments.benchmarks.contenders import Attempts, returns_of, true_returns
from qtmjax.machines.base import Machine
from qtmjax.pipeline.extracting import choose_periods
from qtmjax.pipeline.refining import choose_candidates
from qtmjax.runtime.trainer import Trainer
from qtmjax.simulator.preparation import prepared
from qtmjax.simulator.request import Request
from qtmjax.simulator.unfinished import waves_of
from qtmjax.support import pytrees


def attempts(machine: Machine, weights: Sequence[float], seed: int) -> Attempts:
    preparation = prepared(Request.checked(machine, {}, weights, seed=seed))
    waves = waves_of(
        preparation.machines[0], preparation.tasks[0], preparation.settings.measuring.hold
    )
    yield (
        preparation.survey_steps[0],
        functools.partial(returns_of, preparation.machines[0], waves, weights),
    )
    trainer = Trainer(preparation.tasks, preparation.settings, jax.devices()[:1])
    while not trainer.done:
        stage = trainer.stages[trainer.position]
        trainer.advance()
        if stage.function in (choose_periods, choose_candidates):
            best = pytrees.pick(trainer.layout.gather(trainer.work.refined_cycles), 0)
            steps = preparation.survey_steps[0] + sum(trainer.machine_steps.values())
            hold = trainer.settings.measuring.hold
            yield steps, functools.partial(true_returns, machine, best, weights, hold)
