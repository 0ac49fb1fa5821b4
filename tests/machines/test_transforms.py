import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qtmjax

KINDS = [qtmjax.QubitFridge, qtmjax.OscillatorEngine, qtmjax.TwoLevelEngine]


def flux_of(machine, u=0.6):
    state, _ = machine.step(machine.initial_state(), qtmjax.Action(0.7, 0))
    return machine.step(state, qtmjax.Action(u, 0))[1][0]


@pytest.mark.parametrize("kind", KINDS)
def test_vmap_over_parameters_and_environments_matches_a_loop(kind):
    betas, controls = jnp.array([0.1, 0.15]), jnp.array([0.55, 0.6, 0.7])

    def over_controls(beta):
        return jax.vmap(lambda u: flux_of(kind(beta_hot=beta), u))(controls)

    with jax.numpy_rank_promotion("raise"):
        batched = jax.jit(jax.vmap(over_controls))(betas)
    one = jax.jit(flux_of)
    looped = [[one(kind(beta_hot=float(beta)), u) for u in controls] for beta in betas]
    np.testing.assert_allclose(batched, looped, rtol=1e-4)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("kind", KINDS)
def test_gradients_match_finite_differences(kind):
    machine = kind()

    def flux(machine, u):
        return float(jax.jit(flux_of)(machine, u))

    by_machine, by_control = jax.jit(jax.grad(flux_of, (0, 1)))(machine, 0.6)
    assert float(by_control) == pytest.approx(
        (flux(machine, 0.600001) - flux(machine, 0.599999)) / 2e-6, rel=1e-5
    )
    longer, shorter = (flux(machine.replace(dt=machine.dt + h), 0.6) for h in (1e-6, -1e-6))
    assert float(by_machine.dt) == pytest.approx((longer - shorter) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    "machine",
    [
        qtmjax.QubitFridge(delta=0.0),
        qtmjax.QubitFridge(delta=0.0, q_hot=0.0),
        qtmjax.QubitFridge(g_hot=0.0, g_cold=0.0),
        qtmjax.QubitFridge(beta_hot=1e5, beta_cold=1e6),
        qtmjax.OscillatorEngine(beta_hot=1e5, beta_cold=1e6, gamma_hot=0.0),
        qtmjax.TwoLevelEngine(beta_hot=1e5, beta_cold=1e6),
    ],
)
def test_edges_have_finite_values_and_slopes_in_float32(machine):
    assert np.isfinite(jax.jit(jax.value_and_grad(flux_of, 1))(machine, machine.u_min)).all()


@pytest.mark.parametrize(
    ("kind", "changes", "cause"),
    [
        (qtmjax.QubitFridge, {"beta_hot": 7}, "beta_hot must be less than beta_cold"),
        (qtmjax.QubitFridge, {"g_hot": -1}, "g_hot must be at least 0"),
        (qtmjax.QubitFridge, {"delta": float("nan")}, "delta must be finite"),
        (qtmjax.QubitFridge, {"dt": "1"}, "dt must be a number"),
        (qtmjax.QubitFridge, {"q_hott": 1}, "did you mean 'q_hot'"),
        (qtmjax.OscillatorEngine, {"u_min": 0}, "u_min must be greater than 0"),
        (qtmjax.OscillatorEngine, {"u_max": [1, 2], "u_min": [0.5, 0.5]}, "u_min must be a number"),
        (qtmjax.TwoLevelEngine, {"u_min": 1}, "u_min must be less than u_max"),
        (qtmjax.TwoLevelEngine, {"dt": float("inf")}, "dt must be finite"),
    ],
)
def test_bad_parameters_are_refused_by_name(kind, changes, cause):
    with pytest.raises(qtmjax.InputError, match=cause):
        kind().replace(**changes)


def test_resonances_follow_delta_unless_set():
    assert qtmjax.QubitFridge().replace(delta=0.2).parameters()["omega_cold"] == pytest.approx(0.4)
    assert qtmjax.QubitFridge(omega_cold=0.3).replace(delta=0.2).parameters()["omega_cold"] == 0.3


def test_noise_has_the_stated_size_and_never_reaches_the_score():
    clean, action = qtmjax.TwoLevelEngine(), qtmjax.Action(1.0, 0)
    state, keys = clean.initial_state(), jax.random.split(jax.random.key(0), 4000)
    exact = clean.step(state, action)[1]
    noisy = qtmjax.Noisy(clean, flux=(0.1, 0.3))
    readings = jax.vmap(lambda key: noisy.step(state, action, key)[1])(keys)
    np.testing.assert_allclose(readings.std(0), [0.1, 0.3], rtol=0.05)
    np.testing.assert_allclose(readings.mean(0), exact, atol=0.02)
    # At the end of its range, the half of the draws that would leave it stays there.
    shaken = jax.vmap(lambda key: qtmjax.Noisy(clean, control=0.1).step(state, action, key)[1])(
        keys
    )
    assert np.isclose(shaken[:, 0], exact[0]).mean() == pytest.approx(0.5, abs=0.03)
    cycle = qtmjax.Cycle([0.8, 0.6], ["hot", "cold"])
    assert qtmjax.evaluate(noisy, cycle) == qtmjax.evaluate(clean, cycle)


def test_a_bath_that_does_not_exist_is_refused_or_gives_nan():
    built_in = qtmjax.TwoLevelEngine()
    own = qtmjax.Linear(
        energy=[0, 1], generators={"hot": None, "cold": None}, start=[1, 0],
        **vars(built_in.problem()),
    )  # fmt: skip
    for machine in (built_in, own):

        def flux(bath, m=machine):
            return m.step(m.initial_state(), qtmjax.Action(0.8, bath))[1]

        for index in (3, -1, 0.5, jnp.asarray(3)):
            with pytest.raises(qtmjax.InputError, match="give 0 for hot, 1 for cold, 2 for none"):
                flux(index)
        found = jax.jit(jax.vmap(flux))(jnp.array([2, 3, -1]))
        assert not found[0].any() and np.isnan(found[1:]).all()


def test_baths_that_are_always_coupled_cannot_be_chosen():
    qubit = qtmjax.QubitFridge()
    with pytest.raises(qtmjax.InputError, match="always coupled"):
        qubit.step(qubit.initial_state(), qtmjax.Action(0.1, "hot"))
