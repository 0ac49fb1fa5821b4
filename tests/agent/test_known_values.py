"""Tiny problems whose optimal values and actions are known."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtmjax.agent import sampled_actions
from qtmjax.agent.actor import Actor
from qtmjax.agent.critics import critic_for
from qtmjax.agent.losses import Batch, Losses
from qtmjax.agent.observer import Observer
from qtmjax.agent.replay import Observation, Transitions
from qtmjax.agent.sac import SAC
from qtmjax.problem import ActionSpace, prices
from qtmjax.settings.agent import AgentSettings
from qtmjax.steps.actions import Actions, neutral

KEY = jax.random.key(0)
SPACE, BATCH, WEIGHTS = ActionSpace(1, 3), 64, jnp.array([0.25, 1.0])


def seen(count):
    return Observation(jnp.zeros((count, 1)), neutral(SPACE, count, 1))


def test_a_bandit_with_two_objectives_reaches_its_optimum_and_its_values():
    """The first objective wants x = 1/2 and the cold bath, the second x = -1/2.

    So the best control is c - 1/2, and with a discount of 1/2 each value is twice its reward.
    """
    settings = AgentSettings(
        observation="state", critic="joint", policy_layers=(16,), critic_layers=(32, 32),
        discount=0.5, centring=0, huber=False, optimizer="adam", learning_rate=0.01,
        temperature_start=1e-3,
        temperature_rate=0, bath_temperature_floor=1e-3, polyak=0.9,
    )  # fmt: skip
    actor = Actor(
        settings, SPACE, Observer(None, jnp.zeros(1), jnp.eye(1), jnp.ones(2), jnp.ones(2))
    )
    sac, steps = SAC(actor), 3000

    def update(learned, step):
        keys = jax.random.split(jax.random.key(step), 3)
        controls = jax.random.uniform(keys[0], (BATCH, 1), minval=-1)
        actions = Actions(controls, jax.random.randint(keys[2], (BATCH,), 0, 3))
        x, index = actions.x[:, 0], jnp.arange(BATCH) % 2
        rewards = jnp.stack([(actions.bath == 1) - (x - 0.5) ** 2, -((x + 0.5) ** 2)], -1)
        transitions = Transitions(seen(BATCH), actions, rewards[:, None], seen(BATCH))
        batch = Batch(
            transitions, index, prices(WEIGHTS)[index], jax.random.normal(keys[1], (BATCH, 2, 3, 1))
        )
        return sac.update(learned, batch, step, step / steps, jnp.zeros(2)), None

    @jax.jit
    def learn():
        learned = jax.lax.scan(update, sac.init(jax.random.key(0), 2), jnp.arange(steps))[0]
        best = actor.act(learned.policy.params, seen(2), prices(WEIGHTS), KEY, False)
        return best, critic_for(actor).of_actions(
            learned.critics.params, actor.view(seen(2), prices(WEIGHTS)), best
        )

    best, values = learn()
    assert best.bath.tolist() == [1, 1]
    assert best.x[:, 0].tolist() == pytest.approx([-0.25, 0.5], abs=0.04)
    np.testing.assert_allclose(values.mean(0), [[0.875, -0.125], [2, -2]], atol=0.12)


def test_a_saturated_policy_has_finite_entropies_and_gradients():
    settings = AgentSettings(observation="state", critic="joint", policy_layers=())
    actor = Actor(
        settings, SPACE, Observer(None, jnp.zeros(1), jnp.eye(1), jnp.ones(2), jnp.ones(2))
    )
    view = actor.view(seen(1), prices(jnp.ones(1)))
    layer = {
        "kernel": jnp.zeros((6, 9)),
        "bias": 300 * jnp.array([1.0, -1, 1, -1, 1, -1, 1, 1, -1]),
    }

    def entropy(layer):
        draw = actor.draw({"params": {"MLP_0": {"Dense_0": layer}}}, view, jnp.ones((1, 3, 1)))
        return draw.entropies.sum(), draw.x

    (value, x), grads = jax.jit(jax.value_and_grad(entropy, has_aux=True))(layer)
    assert (np.abs(x) == 1).all()
    assert all(np.isfinite(leaf).all() for leaf in (value, *grads.values()))


@dataclasses.dataclass
class NarrowResonance:
    """A model without a state, which pays 5 near x = -0.7 and up to 1 around x = 0.5."""

    carries_heat = property(lambda self: jnp.ones(1))

    def step(self, state, actions):
        x = actions.x[:, 0]
        reward = 5 * (jnp.abs(x + 0.7) < 0.1) + 1 - 0.5 * (x - 0.5) ** 2
        return state, jnp.stack([reward, 0 * x], -1)


def learned_on_a_resonance(count):
    """Return the best control, from a policy that starts far from the peak."""
    settings = AgentSettings(
        policy_layers=(), critic_layers=(8,), discount=0, centring=0, optimizer="adam",
        learning_rate=0.03, temperature_start=1e-3, temperature_rate=0, sampled_actions=count,
    )  # fmt: skip
    space, steps = ActionSpace(1, 1), 1000
    observer = Observer(NarrowResonance(), jnp.zeros(1), jnp.eye(1), jnp.ones(2), jnp.ones(2))
    actor = Actor(settings, space, observer)
    sac, c = SAC(actor), prices(jnp.ones(BATCH))
    transitions = Transitions(seen(BATCH), None, jnp.zeros((BATCH, 1, 2)), None)

    def update(learned, step):
        keys = jax.random.split(jax.random.key(step))
        others = sampled_actions.drawn(keys[0], space, BATCH, count) if count else None
        noise = 0.01 * jax.random.normal(keys[1], (BATCH, 2, 1, 1))
        batch = Batch(transitions, jnp.zeros(BATCH, int), c, noise, others)
        return sac.update(learned, batch, step, step / (2 * steps), jnp.zeros(2)), None

    learned = jax.lax.scan(update, sac.init(jax.random.key(0), 1), jnp.arange(steps))[0]
    return actor.act(learned.policy.params, seen(1), c[:1], KEY, False).x[0, 0]


@pytest.mark.slow
def test_sampled_actions_find_a_peak_that_has_no_slope():
    assert learned_on_a_resonance(0) == pytest.approx(0.5, abs=0.05)
    assert learned_on_a_resonance(4) == pytest.approx(-0.7, abs=0.12)


@dataclasses.dataclass
class Leaky:
    """A model that keeps half of its state. Each bath pays a price of its own for it."""

    carries_heat = property(lambda self: jnp.ones(3))

    def step(self, state, actions):
        pay = jnp.array([[1.0, 0], [3, -1], [0, 2]])[actions.bath]
        return state / 2, jnp.stack([(pay * state).sum(-1), -(state[:, 0] ** 2)], -1)


def test_a_large_state_costs_only_where_no_heat_flows(monkeypatch):
    monkeypatch.setattr(Leaky, "carries_heat", jnp.array([1.0, 1, 0]))
    observer = Observer(Leaky(), jnp.zeros(2), jnp.eye(2), *jnp.ones((2, 2)))
    states = jnp.array([[2.0, 0], [6, 0]])  # which halve, to norms below and above the usual 2

    def values(penalty):
        actor = Actor(AgentSettings(norm_penalty=penalty, critic_layers=()), SPACE, observer)
        view = actor.view(Observation(states, neutral(SPACE, 2, 1)), prices(jnp.ones(2)))
        critic = critic_for(actor)
        return critic.of_draw(critic.spreads(view), states[:, None], view, jnp.zeros((2, 3, 1)))

    cost = (values(0) - values(10))[0, ..., 0]
    np.testing.assert_allclose(cost, [[0, 0, 0], [0, 0, 10 * (9 - 4)]], atol=1e-4)


def test_the_target_of_the_gradients_is_that_of_the_values_by_finite_differences():
    """Along the features, for the baths as the policy mixes them, and with its choices held."""
    matrix = jnp.array([[2.0, 0.1], [-1.0, 0.03]])
    actor = Actor(AgentSettings(), SPACE, Observer(Leaky(), jnp.ones(2), matrix, *jnp.ones((2, 2))))
    sac, rng, count = SAC(actor), np.random.default_rng(0), 5
    learned = jax.device_get(jax.jit(lambda: sac.init(jax.random.key(0), 1))())
    targets = jax.tree.map(lambda p: p + 0.05 * rng.normal(size=p.shape), learned.targets)
    before = Observation(1 + 0.3 * rng.normal(size=(count, 2)), neutral(SPACE, count, 1))
    transitions, noise = Transitions(before, None, None, None), rng.normal(size=(count, 2, 3, 1))
    batch = Batch(transitions, jnp.zeros(count, int), prices(jnp.full(count, 0.7)), noise)
    losses, policy = Losses(actor, jnp.ones((1, 2))), learned.policy.params

    @jax.jit
    def mixed(nudge):
        value = losses.soft_value(policy, targets, batch, nudge, target=False)[0]
        return (value * losses.mix(batch)).sum(-1)

    target = jax.jit(lambda: losses.model_based(policy, batch, targets, sac.axes))()[1][0]
    by_differences = [(mixed(axis) - mixed(-axis)) / 0.02 for axis in 0.01 * np.linalg.inv(matrix)]
    np.testing.assert_allclose(target.gradient.T, by_differences, rtol=0.01, atol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("weight", [0, 1])
def test_a_value_learns_its_gradient_even_from_a_single_state(weight):
    """A state that halves pays itself, then half of that, and so on. At 0 every value is 0."""
    settings = AgentSettings(
        policy_layers=(), critic_layers=(), centring=0, optimizer="adam", learning_rate=0.003,
        temperature_start=1e-6, temperature_rate=0, polyak=0.8, gradient_weight=weight, twins=1,
    )  # fmt: skip
    space, steps = ActionSpace(1, 1), 1000
    actor = Actor(settings, space, Observer(Leaky(), jnp.zeros(2), jnp.eye(2), *jnp.ones((2, 2))))
    sac, c = SAC(actor), prices(jnp.ones(4))
    before = Observation(jnp.zeros((4, 2)), neutral(space, 4, 1))
    transitions = Transitions(before, None, jnp.zeros((4, 1, 2)), None)
    batch = Batch(transitions, jnp.zeros(4, int), c, jnp.zeros((4, 2, 1, 1)))

    def update(learned, step):
        return sac.update(learned, batch, step, step / steps, jnp.zeros(2)), None

    first = sac.init(jax.random.key(0), 1)
    learned = jax.lax.scan(update, first, jnp.arange(steps))[0]
    found, start = (
        critic_for(actor).with_gradients(each.critics.params, actor.view(before, c), c)[1][0, 0]
        for each in (learned, first)
    )
    np.testing.assert_allclose(found, [2.0, 0] if weight else start, atol=0.05)
