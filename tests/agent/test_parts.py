import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtmjax.agent import descent, extraction, measurement
from qtmjax.agent import filter as filtering
from qtmjax.agent.actor import Actor
from qtmjax.agent.memory import Memory
from qtmjax.agent.replay import Observation, empty_ring
from qtmjax.agent.settings import AgentSettings, FilterSettings
from qtmjax.agent.space import Actions, ActionSpace, exploration, neutral
from qtmjax.periodic import candidates

SPACE = ActionSpace(1, 1)


@pytest.mark.parametrize("now", [7, 12, 40])
def test_the_ring_gives_whole_transitions_before_and_after_it_wraps(now):
    def add(ring, t):
        label = t + 100.0 * jnp.arange(2)
        actions = Actions(label[:, None], jnp.zeros(2, int))
        return ring.add(t, actions, jnp.stack([label, -label], -1), label[:, None] + 1), None

    ring = jax.lax.scan(add, empty_ring(SPACE, 12, jnp.array([[0.0], [100]])), jnp.arange(now))[0]
    transitions, environment = ring.sample(jax.random.key(0), now, 400, 3, 2)
    before, actions, rewards, after, _ = transitions
    label = np.asarray(actions.x[:, 0])
    t = label - 100 * environment
    assert set(t.tolist()) == set(range(max(0, now - 8), now - 1))
    np.testing.assert_array_equal(before.state[:, 0], label)
    np.testing.assert_array_equal(after.state[:, 0], label + 2)
    np.testing.assert_array_equal(rewards[..., 0], label[:, None] + [0, 1])
    np.testing.assert_array_equal(before.recent.x[t >= 3, :, 0], label[t >= 3, None] + [-3, -2, -1])


def test_the_policy_takes_each_bath_and_its_control_as_often_as_it_says():
    odds, means, spreads = np.array([[0.2, 0.5, 0.3], [-0.5, 0.0, 0.7], [0.1, 0.3, 0.2]])
    space, count = ActionSpace(1, 3), 20_000
    memory = Memory(None, jnp.zeros(1), jnp.eye(1), jnp.ones(2), jnp.ones(2))
    actor = Actor(AgentSettings(policy_layers=()), space, memory)
    seen, c = Observation(jnp.zeros((count, 1)), neutral(space, count, 1)), jnp.ones(count)
    bias = np.stack([means, np.log(spreads), np.log(odds)], -1).ravel()
    params = {"params": {"MLP_0": {"Dense_0": {"kernel": np.zeros((2, 9)), "bias": bias}}}}
    x, bath = jax.device_get(jax.jit(actor.act)(params, seen, c, jax.random.key(0)))
    raw = [np.arctanh(x[bath == each]) for each in range(3)]
    np.testing.assert_allclose([len(r) / count for r in raw], odds, atol=0.015)
    np.testing.assert_allclose([r.mean() for r in raw], means, atol=0.015)
    np.testing.assert_allclose([r.std() for r in raw], spreads, rtol=0.05)


def test_soap_is_ten_times_closer_than_adam_on_an_ill_conditioned_fit():
    rng = np.random.default_rng(0)
    inputs = (
        rng.normal(size=(200, 6))
        * np.geomspace(1, 0.01, 6)
        @ np.linalg.qr(rng.normal(size=(6, 6)))[0]
    )
    goal = inputs @ rng.normal(size=(6, 2))

    def final_loss(optimizer):
        def loss(layer):
            return ((inputs @ layer["kernel"] + layer["bias"] - goal) ** 2).mean()

        def step(state, i):
            rate = 0.05 * descent.cosine_decay(i / 300)
            return descent.descend(state, jax.grad(loss)(state.params), optimizer, rate, i), None

        start = descent.trainable({"kernel": jnp.zeros((6, 2)), "bias": jnp.zeros(2)}, optimizer)
        return loss(jax.lax.scan(step, start, jnp.arange(300))[0].params)

    assert final_loss("soap") < final_loss("adam") / 10


def test_the_filter_finds_a_hidden_state_and_its_memory_time_despite_missing_readings():
    @jax.jit
    def learn():
        actions = exploration(jax.random.key(0), SPACE, 48, 128)
        hidden = jax.lax.scan(lambda z, x: (0.8 * z + x, z), jnp.zeros(48), actions.x[..., 0])[1]
        objectives = 1e-9 * jnp.stack([hidden, hidden * actions.x[..., 0]], -1)
        tape = filtering.Runs(actions, objectives.at[::7].set(jnp.nan).at[50].set(jnp.inf))
        settings = FilterSettings(size=2, width=8)
        fit = filtering.unfitted(jax.random.key(1), SPACE, settings)
        fit = fit._replace(
            filter=dataclasses.replace(fit.filter, spread=filtering.spread(tape.objectives))
        )

        def rate(step):
            return 0.02 * descent.cosine_decay(step / 800)

        odds = (jnp.arange(48) % 4 > 0) / 36
        model = filtering.improve(jax.random.key(2), fit, tape, odds, (0, 800), rate, settings)[0]
        unseen = jax.tree.map(lambda a: a[:, ::4], filtering.Runs(actions, objectives))
        return filtering.checked(model, unseen)[1], filtering.balance(model, actions)[2]

    error, memory_time = learn()
    assert error < 0.01
    assert memory_time == pytest.approx(-1 / np.log(0.8), rel=0.15)


def test_weight_decay_alone_shrinks_the_filter_when_every_reading_is_missing():
    settings = FilterSettings(size=2, width=8, optimizer="adam", weight_decay=0.5)
    actions = exploration(jax.random.key(0), SPACE, 4, 64)
    tape = filtering.Runs(actions, jnp.full((64, 4, 2), jnp.nan))
    fit = filtering.unfitted(jax.random.key(1), SPACE, settings)
    odds = jnp.full(4, 0.25)
    after = filtering.improve(jax.random.key(2), fit, tape, odds, (0, 3), lambda _: 0.2, settings)
    shrunk = jax.tree.map(lambda p: 0.9**3 * p, fit.filter.params)
    chex.assert_trees_all_close(after.filter.params, shrunk, rtol=1e-5)


def test_the_filter_falls_silent_on_a_bath_that_only_gives_noise():
    space, rng = ActionSpace(1, 3), np.random.default_rng(0)
    model = filtering.unfitted(jax.random.key(0), space, FilterSettings(size=2, width=8)).filter
    actions = exploration(jax.random.key(1), space, 16, 128)
    coupled, predicted = (actions.bath < 2)[..., None], model.predict(actions)
    noise = 0.3 * float(jnp.abs(predicted).mean()) * rng.normal(size=predicted.shape)
    mended, _ = filtering.checked(model, filtering.Runs(actions, coupled * predicted + noise))
    np.testing.assert_array_equal(mended.predict(actions), coupled * predicted)


def test_runs_that_pumped_the_machine_do_not_set_its_coordinates():
    actions = Actions(jnp.arange(6.0).reshape(1, 6, 1), jnp.zeros((1, 6), int))
    readings = jnp.array([1, 1e6, 1.2, jnp.inf, 0.8, 1.1])[None, :, None] * jnp.ones(2)
    kept = filtering.calm(filtering.Runs(actions, readings), 6)
    assert set(kept.x.ravel().tolist()) == {0, 2, 4, 5}


def test_extraction_finds_the_period_and_not_a_flat_stretch():
    period = np.array([0.9] * 6 + [-0.5, 0.1, -0.8])
    x = np.tile(period, 12) + np.random.default_rng(0).normal(0, 1e-3, 108)
    rollout = Actions(jnp.array(x)[:, None], jnp.zeros(108, int))
    best = jax.jit(lambda: extraction.best_periods(rollout, 16, 1, None, None))()
    assert best.period[0] == 9
    np.testing.assert_allclose(np.sort(best.x[0, :9, 0]), np.sort(period), atol=0.01)


def test_a_measured_mean_counts_each_phase_once():
    readings = np.tile([10.0, -4.0, 0.0], 22)[:64, None, None] * np.ones((1, 2, 2))
    readings[33:60:3] = np.nan
    readings[:, 1] = np.nan
    cycles = candidates.blank((2,), 4, 1)._replace(period=jnp.array([3, 3]))
    found = jax.jit(measurement.estimates)(cycles, readings, None)
    np.testing.assert_allclose(found, [[2, 2], [-np.inf, -np.inf]], rtol=1e-5)
