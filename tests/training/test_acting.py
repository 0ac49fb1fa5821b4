import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qtmjax
from experiments.machines.reservoirs import switched_absorption
from qtmjax.agent.actor import Actor
from qtmjax.results.points import scored
from qtmjax.settings import presets
from qtmjax.simulator import audit
from qtmjax.steps.actions import Actions
from qtmjax.training import acting, periods, training
from qtmjax.training.task import PURPOSES, Task
from tests.support import small, tiny_paper, trainer_for


def test_a_rollout_leaves_a_fixed_point_at_the_made_up_first_history():
    """The policy reverses and amplifies its last control, so it alternates from anywhere but 0."""
    machine, settings = qtmjax.QubitFridge(), tiny_paper(False, policy_layers=[])
    trainer = trainer_for(machine, c=[1], preset="paper", settings=settings)
    shapes = trainer.shapes.learned.networks.policy
    policy = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    policy["params"]["MLP_0"]["Dense_0"]["kernel"][-1, 0] = -3
    task, settings = trainer.tasks[0], trainer.settings
    network = training.policy_for(settings.agent, task.space)
    x = periods.cuts(task, network, policy, settings.measuring, 1)[0].rollout.x.ravel()
    assert (x[1:] * x[:-1] < -0.9).all()


@pytest.mark.slow
def test_a_policy_that_is_never_sure_to_leave_a_bath_still_gives_its_cycle(monkeypatch):
    draw = Actor.draw

    def hesitant(*arguments):
        found = draw(*arguments)
        odds, x = jnp.array([[0.6, 0.39, 0.01]]), jnp.array([[[0.5], [-0.2], [0]]])
        return found._replace(probability=0 * found.probability + odds, x=0 * found.x + x)

    monkeypatch.setattr(Actor, "draw", hesitant)
    settings = tiny_paper(True, policy_layers=[5])  # a size whose code no other test has compiled
    settings["measuring"] = settings["measuring"] | {"candidates": 4}
    front = qtmjax.sweep(qtmjax.TwoLevelEngine(), [1], preset="paper", settings=settings)
    (point,) = front.select("sac")
    assert point.status == "ok" and sorted(point.cycle.bath) == ["cold", "hot", "hot"]
    assert "median" in point.note and "note: some cycles" in str(front)


def test_a_cycle_far_below_the_training_gets_a_warning():
    cycle = qtmjax.Cycle([0.8131, 0.5722], ["hot", "cold"])
    points = scored(qtmjax.TwoLevelEngine(), "sac", 0, [((1.0, 0.0), cycle)])
    rise_and_fall = points[0].score.weighted_return * np.array([[0], [0.5], [1], [0.3]])
    assert not list(audit.of_training(points, rise_and_fall))
    assert "only 50%" in next(audit.of_training(points, 2 * rise_and_fall))


def test_random_numbers_are_unrelated_across_seeds_purposes_and_steps():
    def draws(seed, step):
        task = Task(None, None, seed, None, None, None)
        return [jax.random.normal(task.key(purpose, step), (2000,)) for purpose in PURPOSES]

    seeds, steps = np.mgrid[:3, :16].reshape(2, -1)
    streams = np.concatenate(jax.vmap(draws)(seeds, steps))
    correlations = np.corrcoef(streams) - np.eye(len(streams))
    assert np.abs(correlations).max() < 6 / np.sqrt(2000)


@pytest.mark.slow
def test_no_copy_of_a_machine_is_trapped_far_from_the_explored_states(monkeypatch):
    """This one starts far from them, and no single bath brings it back."""
    monkeypatch.setitem(presets.PRESETS, "quick", small(training={"steps": 3000, "budget": 6}))
    front = qtmjax.sweep(switched_absorption(), 1)
    (agent,), (searched,) = front.summary("sac"), front.summary("refined")
    assert agent.mean > 0.9 * searched.mean > 0


@pytest.mark.slow
@pytest.mark.parametrize("restarts", [True, False])
def test_a_copy_that_is_pumped_starts_again_before_it_overflows(restarts, monkeypatch):
    if not restarts:
        monkeypatch.setattr(acting, "RUNAWAY", np.inf)
    trainer = trainer_for(qtmjax.OscillatorEngine(), c=[1], settings=small(agent={"batch": 4}))
    task, settings = trainer.tasks[0], trainer.settings
    actor = training.agent_for(task, settings.agent).actor
    drive = np.sign(np.cos(2 * 1.5 * 0.2 * np.arange(3000)))[
        :, None, None
    ]  # at twice its frequency
    task = dataclasses.replace(task, random_runs=Actions(jnp.array(drive), jnp.full((3000, 1), 2)))
    settings = settings.updated({"training": {"random_steps": 3000}})

    def pumped(policy):
        def step(envs, t):
            envs = acting.step(task, settings, actor, policy, envs, t, jnp.zeros((1, 2)))
            return envs, envs.hidden

        return jax.lax.scan(step, acting.new_environments(task, actor, 1, 4), jnp.arange(3000))[1]

    policy = jax.tree.map(jnp.zeros_like, trainer.shapes.learned.networks.policy)
    sizes = np.abs(jax.jit(pumped)(policy)).max((1, 2))
    assert (sizes < 100 * sizes[0]).all() == restarts
