import jax
import numpy as np

import qtmjax
from qtmjax.training import acting
from qtmjax.training.task import PURPOSES, Task
from tests.support import tiny_paper, trainer_for


def test_a_rollout_leaves_a_fixed_point_at_the_made_up_first_history():
    """The policy reverses and amplifies its last control, so it alternates from anywhere but 0."""
    machine, settings = qtmjax.QubitFridge(), tiny_paper(False, policy_layers=[])
    trainer = trainer_for(machine, c=[1], preset="paper", settings=settings)
    task, shapes = Task.of(machine, [1], 0), trainer.shapes
    memory, policy = jax.tree.map(
        lambda s: np.ones(s.shape, s.dtype), (shapes.memory, shapes.learned.policy.params)
    )
    policy = jax.tree.map(np.zeros_like, policy)
    policy["params"]["MLP_0"]["Dense_0"]["kernel"][-1, 0] = -3
    x = jax.jit(acting.rollout)(task.in_float32(), trainer.settings, memory, policy).x.ravel()
    assert (x[1:] * x[:-1] < -0.9).all()


def test_random_numbers_are_unrelated_across_seeds_purposes_and_steps():
    def draws(seed, step):
        task = Task(None, None, seed, None, None)
        return [jax.random.normal(task.key(purpose, step), (2000,)) for purpose in PURPOSES]

    seeds, steps = np.mgrid[:3, :16].reshape(2, -1)
    streams = np.concatenate(jax.vmap(draws)(seeds, steps))
    correlations = np.corrcoef(streams) - np.eye(len(streams))
    assert np.abs(correlations).max() < 6 / np.sqrt(2000)
