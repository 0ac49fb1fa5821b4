import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from qtmjax.nn import descent
from qtmjax.pipeline import sizing
from qtmjax.settings.tables import Settings
from qtmjax.problem import ActionSpace
from qtmjax.surrogate import fitting
from qtmjax.steps.actions import Actions, exploration
from qtmjax.surrogate.balancing import balance
from qtmjax.surrogate.runs import Runs, calm, spread
from qtmjax.settings.tables import SurrogateSettings

SPACE = ActionSpace(1, 1)


@pytest.mark.slow
def test_the_surrogate_finds_a_hidden_state_and_its_memory_time_despite_missing_readings():
    @jax.jit
    def learn():
        actions = exploration(jax.random.key(0), SPACE, 48, 128)
        hidden = jax.lax.scan(lambda z, x: (0.8 * z + x, z), jnp.zeros(48), actions.x[..., 0])[1]
        objectives = 1e-9 * jnp.stack([hidden, hidden * actions.x[..., 0]], -1)
        dataset = Runs(actions, objectives.at[::7].set(jnp.nan).at[50].set(jnp.inf))
        settings = SurrogateSettings(size=2, width=8)
        fit = fitting.unfitted(jax.random.key(1), SPACE, settings)
        fit = fit._replace(
            surrogate=dataclasses.replace(fit.surrogate, spread=spread(dataset.objectives))
        )

        def rate(step):
            return 0.02 * descent.cosine_decay(step / 800)

        odds = (jnp.arange(48) % 4 > 0) / 36
        model = fitting.improve(jax.random.key(2), fit, dataset, odds, 0, 800, rate, settings)[0]
        unseen = jax.tree.map(lambda a: a[:, ::4], Runs(actions, objectives))
        return fitting.validated(model, unseen)[1], balance(model, actions)[2]

    error, memory_time = learn()
    assert error < 0.01
    assert memory_time == pytest.approx(-1 / np.log(0.8), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("traits", [{"noisy": True}, {"spare_runs": 0}])
def test_few_or_noisy_readings_of_a_straight_line_give_no_bumps_for_a_search_to_climb(traits):
    small = Settings().updated({"surrogate": {"size": 1}})
    settings = sizing.sized(small, (), sizing.Traits(SPACE, 1, **traits)).surrogate

    @jax.jit
    def bumpiness(seed):
        keys = jax.random.split(jax.random.key(seed), 4)
        actions = exploration(keys[0], SPACE, 32, 64)
        line = jnp.concatenate([actions.x, -actions.x], -1)
        dataset = Runs(actions, line + 0.5 * jax.random.normal(keys[1], line.shape))

        def rate(step):
            return 0.01 * descent.cosine_decay(step / 200)

        fit, odds = fitting.unfitted(keys[2], SPACE, settings), jnp.full(32, 1 / 32)
        model = fitting.improve(keys[3], fit, dataset, odds, 0, 200, rate, settings).surrogate
        held = actions._replace(x=jnp.tile(jnp.linspace(-1, 1, 32)[:, None], (64, 1, 1)))
        return jnp.abs(jnp.diff(model.predict(held)[-1], 2, axis=0)).mean()

    # One seed gives 0.004 to 0.010, and 0.018 to 0.043 with a tiled surrogate.
    assert np.mean([bumpiness(seed) for seed in range(3)]) < 0.014


@pytest.mark.slow
def test_weight_decay_alone_shrinks_the_surrogate_when_every_reading_is_missing():
    settings = SurrogateSettings(size=2, width=8, optimizer="adam", weight_decay=0.5)
    actions = exploration(jax.random.key(0), SPACE, 4, 64)
    dataset = Runs(actions, jnp.full((64, 4, 2), jnp.nan))
    fit = fitting.unfitted(jax.random.key(1), SPACE, settings)
    odds = jnp.full(4, 0.25)
    after = fitting.improve(jax.random.key(2), fit, dataset, odds, 0, 3, lambda _: 0.2, settings)
    shrunk = jax.tree.map(lambda p: 0.9**3 * p, fit.surrogate.params)
    chex.assert_trees_all_close(after.surrogate.params, shrunk, rtol=1e-5)


@pytest.mark.slow
def test_the_surrogate_falls_silent_on_a_bath_that_only_gives_noise():
    space, rng = ActionSpace(1, 3), np.random.default_rng(0)
    model = fitting.unfitted(jax.random.key(0), space, SurrogateSettings(size=2, width=8)).surrogate
    actions = exploration(jax.random.key(1), space, 16, 128)
    coupled, predicted = (actions.bath < 2)[..., None], model.predict(actions)
    noise = 0.3 * float(jnp.abs(predicted).mean()) * rng.normal(size=predicted.shape)
    corrected, _ = fitting.validated(model, Runs(actions, coupled * predicted + noise))
    np.testing.assert_array_equal(corrected.predict(actions), coupled * predicted)


def test_runs_that_pumped_the_machine_do_not_set_its_coordinates():
    actions = Actions(jnp.arange(6.0).reshape(1, 6, 1), jnp.zeros((1, 6), int))
    readings = jnp.array([1, 1e6, 1.2, jnp.inf, 0.8, 1.1])[None, :, None] * jnp.ones(2)
    kept = calm(Runs(actions, readings), 6)
    assert set(kept.x.ravel().tolist()) == {0, 2, 4, 5}
