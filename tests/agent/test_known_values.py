"""Tiny problems whose optimal values and actions are known."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtmjax.agent import rivals
from qtmjax.agent.actor import Actor
from qtmjax.agent.critics import critic_for
from qtmjax.agent.losses import Batch, Losses
from qtmjax.agent.memory import Memory
from qtmjax.agent.replay import Observation, Transitions
from qtmjax.agent.sac import SAC
from qtmjax.agent.settings import AgentSettings
from qtmjax.probing.actions import neutral, wander
from qtmjax.terms import ActionSpace, prices

SPACE, BATCH, WEIGHTS = ActionSpace(1, 3), 64, jnp.array([0.25, 1.0])


def seen(count):
    return Observation(jnp.zeros((count, 1)), neutral(SPACE, count, 1))


def test_a_bandit_with_two_objectives_reaches_its_optimum_and_its_values():
    """The first objective wants x = 1/2 and the cold bath, the second x = -1/2.

    So the best control is c - 1/2, and with a discount of 1/2 each value is twice its reward.
    """
    settings = AgentSettings(
        memory="state", critic="joint", policy_layers=(16,), critic_layers=(32, 32), discount=0.5,
        centring=0, lean=0, huber=False, optimizer="adam", learning_rate=0.01,
        temperature_start=1e-3,
        temperature_rate=0, bath_temperature_floor=1e-3, polyak=0.9,
    )  # fmt: skip
    actor = Actor(settings, SPACE, Memory(None, jnp.zeros(1), jnp.eye(1), jnp.ones(2), jnp.ones(2)))
    sac, steps = SAC(actor), 3000

    def update(learned, step):
        keys = jax.random.split(jax.random.key(step))
        actions = wander(keys[0], neutral(SPACE, BATCH), 3, 1.0, 1.0)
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
        best = actor.act(learned.policy.params, seen(2), prices(WEIGHTS))
        return best, critic_for(actor).of_actions(
            learned.critics.params, actor.view(seen(2), prices(WEIGHTS)), best
        )

    best, values = learn()
    assert best.bath.tolist() == [1, 1]
    assert best.x[:, 0].tolist() == pytest.approx([-0.25, 0.5], abs=0.04)
    np.testing.assert_allclose(values.mean(0), [[0.875, -0.125], [2, -2]], atol=0.12)


def test_a_saturated_policy_has_finite_entropies_and_gradients():
    settings = AgentSettings(memory="state", critic="joint", policy_layers=())
    actor = Actor(settings, SPACE, Memory(None, jnp.zeros(1), jnp.eye(1), jnp.ones(2), jnp.ones(2)))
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
    """A filter without a state, which pays 5 near x = -0.7 and up to 1 around x = 0.5."""

    audible = property(lambda self: jnp.ones(1))

    def step(self, state, actions):
        x = actions.x[:, 0]
        reward = 5 * (jnp.abs(x + 0.7) < 0.1) + 1 - 0.5 * (x - 0.5) ** 2
        return state, jnp.stack([reward, 0 * x], -1)


def learned_on_a_resonance(count, surprise=0.0):
    """Return the best control and its value, from a policy that starts far from the peak."""
    settings = AgentSettings(
        policy_layers=(), critic_layers=(8,), discount=0, centring=0, optimizer="adam",
        learning_rate=0.03, temperature_start=1e-3, temperature_rate=0, rivals=count,
    )  # fmt: skip
    space, steps = ActionSpace(1, 1), 1000
    memory = Memory(NarrowResonance(), jnp.zeros(1), jnp.eye(1), jnp.ones(2), jnp.ones(2))
    actor = Actor(settings, space, memory)
    sac, c = SAC(actor), prices(jnp.ones(BATCH))
    transitions = Transitions(
        seen(BATCH), None, jnp.zeros((BATCH, 1, 2)), None, jnp.full(BATCH, surprise)
    )

    def update(learned, step):
        keys = jax.random.split(jax.random.key(step))
        others = rivals.drawn(keys[0], space, BATCH, count) if count else None
        noise = 0.01 * jax.random.normal(keys[1], (BATCH, 2, 1, 1))
        batch = Batch(transitions, jnp.zeros(BATCH, int), c, noise, others)
        return sac.update(learned, batch, step, step / (2 * steps), jnp.zeros(2)), None

    learned = jax.lax.scan(update, sac.init(jax.random.key(0), 1), jnp.arange(steps))[0]
    view = actor.view(seen(1), c[:1])
    value = critic_for(actor).of_states(learned.critics.params, view.features, view.weight)
    return actor.act(learned.policy.params, seen(1), c[:1]).x[0, 0], value[..., 0].mean()


def test_rivals_find_a_peak_that_has_no_slope():
    assert learned_on_a_resonance(0)[0] == pytest.approx(0.5, abs=0.05)
    assert learned_on_a_resonance(4)[0] == pytest.approx(-0.7, abs=0.12)


def test_a_state_is_worth_less_by_what_the_filter_got_wrong_there():
    assert learned_on_a_resonance(0, surprise=3.0)[1] == pytest.approx(1 - 3, abs=0.2)


@dataclasses.dataclass
class Leaky:
    """A filter that keeps half of its state. Each bath pays a price of its own for it."""

    audible = property(lambda self: jnp.ones(3))

    def step(self, state, actions):
        pay = jnp.array([[1.0, 0], [3, -1], [0, 2]])[actions.bath]
        return state / 2, jnp.stack([(pay * state).sum(-1), -(state[:, 0] ** 2)], -1)


def test_the_goal_of_the_slopes_is_that_of_the_values_by_finite_differences():
    """Along the features, for the baths as the policy mixes them, and with its choices held."""
    matrix = jnp.array([[2.0, 0.1], [-1.0, 0.03]])
    actor = Actor(AgentSettings(), SPACE, Memory(Leaky(), jnp.ones(2), matrix, *jnp.ones((2, 2))))
    sac, rng, count = SAC(actor), np.random.default_rng(0), 5
    learned = jax.device_get(jax.jit(lambda: sac.init(jax.random.key(0), 1))())
    targets = jax.tree.map(lambda p: p + 0.05 * rng.normal(size=p.shape), learned.targets)
    before = Observation(1 + 0.3 * rng.normal(size=(count, 2)), neutral(SPACE, count, 1))
    transitions, noise = Transitions(before, None, None, None), rng.normal(size=(count, 2, 3, 1))
    batch = Batch(transitions, jnp.zeros(count, int), prices(jnp.full(count, 0.7)), noise)
    losses, policy = Losses(actor, jnp.ones((1, 2))), learned.policy.params

    @jax.jit
    def worth(nudge):
        value = losses.soft_value(policy, targets, batch, nudge, target=False)[0]
        return (value * losses.mix(batch)).sum(-1)

    goal = jax.jit(lambda: losses.looking_ahead(policy, batch, targets, sac.axes))()[1][0]
    by_differences = [(worth(axis) - worth(-axis)) / 0.02 for axis in 0.01 * np.linalg.inv(matrix)]
    np.testing.assert_allclose(goal.slope.T, by_differences, rtol=0.01, atol=0.01)


@pytest.mark.parametrize("weight", [0, 1])
def test_a_value_learns_its_slope_even_from_a_single_state(weight):
    """A state that halves pays itself, then half of that, and so on. At 0 every value is 0."""
    settings = AgentSettings(
        policy_layers=(), critic_layers=(), centring=0, optimizer="adam", learning_rate=0.003,
        temperature_start=1e-6, temperature_rate=0, polyak=0.8, slope_weight=weight, twins=1,
    )  # fmt: skip
    space, steps = ActionSpace(1, 1), 1000
    actor = Actor(settings, space, Memory(Leaky(), jnp.zeros(2), jnp.eye(2), *jnp.ones((2, 2))))
    sac, c = SAC(actor), prices(jnp.ones(4))
    before = Observation(jnp.zeros((4, 2)), neutral(space, 4, 1))
    transitions = Transitions(before, None, jnp.zeros((4, 1, 2)), None, jnp.zeros(4))
    batch = Batch(transitions, jnp.zeros(4, int), c, jnp.zeros((4, 2, 1, 1)))

    def update(learned, step):
        return sac.update(learned, batch, step, step / steps, jnp.zeros(2)), None

    first = sac.init(jax.random.key(0), 1)
    learned = jax.lax.scan(update, first, jnp.arange(steps))[0]
    found, start = (
        critic_for(actor).with_slopes(each.critics.params, actor.view(before, c), c)[1][0, 0]
        for each in (learned, first)
    )
    np.testing.assert_allclose(found, [2.0, 0] if weight else start, atol=0.05)
