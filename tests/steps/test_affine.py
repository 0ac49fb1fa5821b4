"""The one solver for a limit cycle, against closed forms and the exact score."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qtmjax
from qtmjax.steps import affine


@pytest.mark.usefixtures("float64")
def test_the_limit_cycle_and_its_gradient_match_the_exact_score():
    machine, u = qtmjax.QubitFridge(), np.random.default_rng(0).uniform(0.1, 0.7, 12)

    def j_cold(u):
        maps = jax.vmap(lambda each: machine.step_map(qtmjax.Action(each)))(u)
        return affine.limit_cycle(maps - np.diag([1.0, 1, 1, 0, 0])[:, :4], 9, np.zeros(3)).mean[1]

    def exact(u):
        return qtmjax.evaluate(machine, qtmjax.Cycle(u[:9])).j_cold

    value, slopes = jax.jit(jax.value_and_grad(j_cold))(u)
    assert value == pytest.approx(exact(u), rel=1e-10)
    differences = [(exact(u + h) - exact(u - h)) / 2e-6 for h in 1e-6 * np.eye(12)]
    np.testing.assert_allclose(slopes, differences, atol=1e-9)


@pytest.mark.parametrize("damping", [0.5, 1e-3, 1e-9])
def test_weak_damping_loses_no_digits_in_float32(damping):
    """A store relaxes towards 1, and then twice as fast towards 4. The output is its content."""
    steps = np.float32([[[-damping, damping], [1, 0]], [[-2 * damping, 8 * damping], [1, 0]]])
    first = (9 - 2 * damping) / (3 - 2 * damping)
    found = jax.jit(affine.limit_cycle)(steps, 2, np.zeros(1, np.float32))
    assert found.mean[0] == pytest.approx(first + damping * (1 - first) / 2, rel=1e-5)


@pytest.mark.parametrize(("gain", "forgets"), [(0.9, True), (1.0, False), (-1.1, False)])
def test_a_cycle_that_does_not_contract_is_flagged(gain, forgets):
    steps = jnp.array([[[gain - 1, 1.0], [1, 0]]])
    assert (affine.limit_cycle(steps, 1, jnp.zeros(1)).remembered < 1e-3) == forgets


def test_a_held_step_is_the_steps_in_turn():
    step, state, outputs = np.random.default_rng(0).normal(0, 0.1, (5, 4)), np.ones(3), []
    change, mean = affine.apply(affine.held(step, 11), state)
    for _ in range(11):
        moved, output = affine.apply(step, state)
        state, outputs = state + moved, [*outputs, output]
    np.testing.assert_allclose([*1 + change, *mean], [*state, *np.mean(outputs, 0)])
