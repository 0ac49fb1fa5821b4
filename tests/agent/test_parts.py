import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtmjax.agent.actor import Actor
from qtmjax.agent.networks import Policy
from qtmjax.agent.observer import Observer
from qtmjax.agent.replay import Observation, empty_buffer
from qtmjax.problem import ActionSpace, prices
from qtmjax.steps.actions import Actions, neutral
from qtmjax.training import periods

SPACE = ActionSpace(1, 1)


@pytest.mark.parametrize("now", [7, 12, 40])
def test_the_ring_gives_whole_transitions_before_and_after_it_wraps(now):
    def add(buffer, t):
        label = t + 100.0 * jnp.arange(2)
        actions = Actions(label[:, None], jnp.zeros(2, int))
        return buffer.add(t, actions, jnp.stack([label, -label], -1), label[:, None] + 1), None

    buffer = jax.lax.scan(add, empty_buffer(SPACE, 12, jnp.array([[0.0], [100]])), jnp.arange(now))[
        0
    ]
    transitions, environment = buffer.sample(np.random.default_rng(0).random((2, 400)), now, 3)
    before, actions, rewards, after = transitions
    label = np.asarray(actions.x[:, 0])
    t = label - 100 * environment
    assert set(t.tolist()) == set(range(max(0, now - 8), now))
    np.testing.assert_array_equal(before.state[:, 0], label)
    np.testing.assert_array_equal(after.state[:, 0], label + 1)
    np.testing.assert_array_equal(rewards[:, 0], label)
    np.testing.assert_array_equal(before.recent.x[t >= 3, :, 0], label[t >= 3, None] + [-3, -2, -1])


def test_the_policy_takes_each_bath_and_its_control_as_often_as_it_says():
    odds, means, spreads = np.array([[0.2, 0.5, 0.3], [-0.5, 0.0, 0.7], [0.1, 0.3, 0.2]])
    space, count = ActionSpace(1, 3), 20_000
    observer = Observer(None, jnp.zeros(1), jnp.eye(1), jnp.ones(2), jnp.ones(2))
    actor = Actor(Policy(space, ()), observer)
    seen, c = Observation(jnp.zeros((count, 1)), neutral(space, count, 1)), prices(jnp.ones(count))
    bias = np.stack([means, np.log(spreads), np.log(odds)], -1).ravel()
    params = {"params": {"MLP_0": {"Dense_0": {"kernel": np.zeros((2, 9)), "bias": bias}}}}
    noise = np.random.default_rng(0).normal(size=(count, 2))
    x, bath = jax.device_get(jax.jit(actor.act)(params, seen, c, noise))
    raw = [np.arctanh(x[bath == each]) for each in range(3)]
    np.testing.assert_allclose([len(r) / count for r in raw], odds, atol=0.015)
    np.testing.assert_allclose([r.mean() for r in raw], means, atol=0.015)
    np.testing.assert_allclose([r.std() for r in raw], spreads, rtol=0.05)


@pytest.mark.parametrize("tasks", [None, 2])
def test_the_compiler_does_not_bake_an_empty_ring_into_the_program(tasks):
    """For a large ring that takes seconds, and it then prints an alarm."""

    def ring(_):
        return empty_buffer(SPACE, 50, jnp.tile(jnp.arange(3.0), (7, 1)))

    program = jax.jit(jax.vmap(ring) if tasks else ring).lower(jnp.zeros(tasks or 1)).compile()
    assert not re.search(r"50,7[\d,]*\]\S* constant", program.as_text())


def test_a_saturated_policy_has_finite_entropies_and_gradients():
    space = ActionSpace(1, 3)
    actor = Actor(Policy(space, ()), Observer(None, jnp.zeros(1), jnp.eye(1), *jnp.ones((2, 2))))
    view = actor.view(Observation(jnp.zeros((1, 1)), neutral(space, 1, 1)), prices(jnp.ones(1)))
    bias = 300 * jnp.array([1.0, -1, 1, -1, 1, -1, 1, 1, -1])

    def entropy(layer):
        draw = actor.draw({"params": {"MLP_0": {"Dense_0": layer}}}, view, jnp.ones((1, 3, 1)))
        return draw.entropies.sum(), draw.x

    gradient = jax.jit(jax.value_and_grad(entropy, has_aux=True))
    (value, x), grads = gradient({"kernel": jnp.zeros((2, 9)), "bias": bias})
    assert (np.abs(x) == 1).all()
    assert all(np.isfinite(leaf).all() for leaf in (value, *grads.values()))


def test_the_closest_repeat_of_a_rollout_is_its_period_and_not_a_flat_stretch():
    period = np.array([0.9] * 6 + [-0.5, 0.1, -0.8])
    x = np.tile(period, 12) + np.random.default_rng(0).normal(0, 1e-3, 108)
    ((best, aperiodicity),) = periods.repeats(Actions(x[:, None], np.zeros(108, int)), 32, 1, 1)
    np.testing.assert_allclose(np.sort(best.x[:, 0]), np.sort(period), atol=0.01)
    assert 0.5 < aperiodicity / (2**0.5 * 1e-3) < 1.1  # that of the noise, at its calmest
