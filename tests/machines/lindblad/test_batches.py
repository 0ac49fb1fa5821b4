"""A user's own `vmap` of steps gives the exact steps, by the table or without it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qtmjax
from experiments.machines.spin_chain import chain
from qtmjax.machines.lindblad import master_equation

COPIES = 12


@pytest.fixture(scope="module")
def machine():
    return chain(2)


def play(machine, start, u, bath):
    def step(states, action):
        return jax.vmap(machine.step)(states, action)

    return jax.lax.scan(step, jnp.tile(start, (COPIES, 1)), qtmjax.Action(u, bath))


def actions(high=2.0):
    rng = np.random.default_rng(0)
    return rng.uniform(0.6, high, (20, COPIES)), rng.integers(0, 3, (20, COPIES))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["usual", "another state", "another dt", "beyond the range"])
def test_a_batch_agrees_with_float64(machine, case):
    start = np.asarray(machine.initial_state(), float)
    if case == "another state":
        start = master_equation.packed(np.diag([0.7, 0.2, 0.1, 0]) + 0j)
    machine = machine.replace(dt=0.3) if case == "another dt" else machine
    controls = actions(high=3.0 if case == "beyond the range" else 2.0)
    found = jax.jit(play)(machine, start, *controls)
    with jax.enable_x64(True):
        exact = jax.device_get(jax.jit(play)(machine, start, *controls))
    for a, b in zip(found, exact, strict=True):
        assert (a.dtype, b.dtype) == (np.float32, np.float64)
        np.testing.assert_allclose(a, b, atol=1e-4 * np.abs(b).max())


@pytest.mark.slow
def test_a_usual_batch_takes_no_exact_step_but_its_slopes_do(machine, monkeypatch):
    def heat(u):
        return play(machine, machine.initial_state(), u, actions()[1])[1].sum()

    u, nudge = actions(high=1.9)[0], 1e-2 * np.eye(20, COPIES)
    slope = (jax.jit(jax.grad(heat))(u) * nudge).sum()
    monkeypatch.setattr(
        type(machine._model.equation), "step", lambda *a: (a[-1] * np.nan, jnp.full(2, np.nan))
    )
    difference = (heat(u + nudge) - heat(u - nudge)) / 2
    assert float(difference) == pytest.approx(float(slope), rel=0.01)


def test_a_batch_builds_no_table_of_a_state_that_is_too_large(monkeypatch):
    monkeypatch.setattr("qtmjax.machines.linear.tabulated.MOST_REACHED", 2)
    monkeypatch.setattr("qtmjax.steps.table.refined", pytest.fail)
    machine = chain(2)
    assert np.abs(play(machine, machine.initial_state(), *actions())[1]).max() > 0.01


@pytest.mark.slow
def test_the_search_can_climb_through_exact_steps(monkeypatch):
    monkeypatch.setattr("qtmjax.machines.linear.tabulated.MOST_CONTROLS", 0)
    own, u = chain(1).in_own_units(), np.linspace(-0.5, 0.5, 3)

    def heat(u):
        return jax.vmap(own.step_map)(qtmjax.Action(u, np.zeros(3, int)))[:, -2].sum()

    difference = (heat(u + 0.01) - heat(u - 0.01)) / 0.02
    assert float(jax.jit(jax.grad(heat))(u).sum()) == pytest.approx(float(difference), rel=0.01)
