"""The default agent on tiny tables whose optimal values and actions are known."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtmjax.agent import model_based, sac
from qtmjax.agent.actor import Actor
from qtmjax.agent.model_based import ModelBasedAgent
from qtmjax.agent.networks import Policy
from qtmjax.agent.observer import Observer
from qtmjax.agent.replay import Observation, Transitions
from qtmjax.problem import ActionSpace, prices
from qtmjax.settings.agent import AgentSettings
from qtmjax.steps.actions import Actions, neutral
from qtmjax.support import pytrees

BATCH = 64


@dataclasses.dataclass
class Leaky:
    """A table that keeps half of its state, and pays by a function of that and of the action."""

    pay: Callable

    def step(self, states, actions):
        return states / 2, jnp.stack(self.pay(states, actions.x[:, 0], actions.bath), -1)


def agent_on(pay, contacts=1, matrix=((1.0, 0), (0, 1)), layers=()):
    matrix, ones = np.array(matrix), jnp.ones(2)
    observer = Observer(Leaky(pay), 0 * ones, matrix, ones, ones, np.linalg.inv(matrix))
    settings = AgentSettings(critic_layers=(), learning_rate=0.02, polyak=0.8)
    return ModelBasedAgent(Actor(Policy(ActionSpace(1, contacts), layers), observer), settings)


def at_rest(agent, count):
    return Observation(jnp.zeros((count, 2)), neutral(agent.actor.space, count, 1))


def trained(agent, c, steps=1000, spread=1.0):
    """Return what it learns from the one state 0, with its noise of this `spread`."""
    index, contacts = jnp.arange(BATCH) % len(c), agent.actor.space.contacts
    transitions = Transitions(at_rest(agent, BATCH), None, jnp.zeros((BATCH, 2)), None)
    rng = np.random.default_rng(0)
    dice = (
        spread * rng.normal(size=(steps, BATCH, contacts, 1)),
        rng.normal(size=(steps, BATCH, 2, 2)),
    )

    def update(learned, inputs):
        step, dice = inputs
        batch = sac.Batch(transitions, index, prices(c)[index], *dice)
        return sac.update(agent, learned, batch, step, step / steps, jnp.array([[-5, 0]])), None

    def train():
        first = sac.start(agent, jax.random.key(0), len(c))
        return jax.lax.scan(update, first, (jnp.arange(steps), dice))[0]

    return jax.jit(train)()


def best_actions(agent, learned, c):
    seen, no_noise = at_rest(agent, len(c)), jnp.zeros((len(c), 2))
    return agent.actor.act(learned.networks.policy, seen, prices(c), no_noise, False)


@pytest.mark.slow
def test_a_bandit_with_two_objectives_reaches_its_optimum_and_the_slope_of_its_value():
    """The first objective wants x = 1/2 and the second bath, and the other x = -1/2.

    So the best control is c - 1/2. The first also pays the state, then half of it, and so on.
    """

    def pay(states, x, bath):
        return (bath == 1) - (x - 0.5) ** 2 + states[:, 0], -((x + 0.5) ** 2)

    agent, c = agent_on(pay, 3, ((2, 0.5), (0, 1)), layers=(16,)), jnp.array([0.25, 1.0])
    learned = trained(agent, c, 2000)
    best = best_actions(agent, learned, c)
    assert best.bath.tolist() == [1, 1]
    assert best.x[:, 0].tolist() == pytest.approx([-0.25, 0.5], abs=0.04)

    def value(states):
        view = agent.actor.view(at_rest(agent, 2)._replace(state=states), prices(c))
        first = pytrees.pick(learned.targets, 0)
        return agent.critic.apply(first, view.features, view.weight, prices(c)).sum()

    np.testing.assert_allclose(jax.grad(value)(jnp.zeros((2, 2))), [[0.5, 0], [2, 0]], atol=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("pull", "found"), [(0, 0.5), (model_based.PULL, -0.7)])
def test_random_actions_find_a_peak_that_has_no_slope(pull, found, monkeypatch):
    def pay(states, x, bath):
        return 5 * jnp.exp(-(((x + 0.7) / 0.1) ** 4)) + 1 - 0.5 * (x - 0.5) ** 2, 0 * x

    monkeypatch.setattr(model_based, "PULL", pull)
    agent, c = agent_on(pay), jnp.ones(1)
    x = best_actions(agent, trained(agent, c, spread=0), c).x
    assert x[0, 0] == pytest.approx(found, abs=0.1)


def test_a_large_state_costs_only_on_no_bath():
    agent = agent_on(lambda states, x, bath: (0 * x, 0 * x), 3)
    states = jnp.array([[2.0, 0], [6, 0]])  # which halve, to norms below and above the usual 2

    @jax.jit
    def values():
        view = agent.actor.view(at_rest(agent, 2), mix := prices(jnp.ones(2)))
        critics = jax.tree.map(jnp.zeros_like, agent.new_critics(jax.random.key(0), view))
        every_bath = Actions(jnp.zeros((2, 3, 1)), jnp.tile(jnp.arange(3), (2, 1)))
        return agent.q(critics, states, view, mix, every_bath)

    np.testing.assert_allclose(values(), [[0, 0, 0], [0, 0, -10 * (9 - 4)]], atol=1e-4)
