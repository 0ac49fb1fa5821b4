import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit

import qtmjax
from qtmjax import Cycle

ENGINE, CYCLE = qtmjax.TwoLevelEngine(), Cycle([1.0, 0.6], ["hot", "cold"])


def power(hot=1.0, cold=0.6, e0=2.5, beta_cold=2.0, dt=0.5):
    rate = np.tanh(dt / 2) / (2 * dt)
    return rate * e0 * (hot - cold) * (expit(-e0 * hot) - expit(-beta_cold * e0 * cold))


def test_each_fault_gives_the_closed_form_even_beyond_the_range():
    found = qtmjax.sensitivity(ENGINE, CYCLE, [0.05]).power.isel(change=0)
    expected = {
        "e0": power(e0=2.625),
        "beta_cold": power(beta_cold=2.1),
        "dt": power(dt=0.525),
        "u_offset": power(1.035, 0.635),
        "u_gain": power(1.05, 0.63),
    }
    assert {name: found.sel(parameter=name) for name in expected} == pytest.approx(expected)
    assert found.nominal == pytest.approx(power()) and "p0" not in found.parameter


def test_a_rise_time_gives_what_the_differential_equation_does():
    def change(t, y, target, beta):
        flow = expit(-beta * 2.5 * y[0]) - y[1]
        return (target - y[0]) / 0.05, flow, 2.5 * y[0] * flow

    y = np.array([0.6, 0.06, 0])
    for _ in range(25):
        y[2] = 0
        for stroke in ((1.0, 1), (0.6, 2)):
            y = solve_ivp(change, (0, 0.5), y, args=stroke, rtol=1e-9, atol=1e-12).y[:, -1]
    found = qtmjax.sensitivity(ENGINE, CYCLE).power.sel(parameter="u_rise_time")
    np.testing.assert_allclose(found, y[2], rtol=2e-4)


def test_the_arguments_of_a_function_are_parameters_and_the_labels_of_a_machine_are_not():
    def make(gap=2.5, beta_cold=2, states=2):
        def bath(beta):
            return lambda u: (
                np.outer(expit([beta * gap * u, -beta * gap * u]), [1, 1]) - np.eye(states)
            )

        return qtmjax.Linear(
            energy=lambda u: [0, gap * u], generators={"hot": bath(1), "cold": bath(beta_cold)},
            start=[1, 0], mode="engine", switchable=True, beta_hot=1, beta_cold=beta_cold,
            u_min=0.3, u_max=1, dt=0.5,
        )  # fmt: skip

    found = qtmjax.sensitivity(make, CYCLE, 0.05).power.isel(change=0)
    assert found.parameter.values.tolist()[:3] == ["gap", "beta_cold", "dt"]
    np.testing.assert_allclose(found[:2], [power(e0=2.625), power(beta_cold=2.1)])
    assert "beta_cold" not in qtmjax.sensitivity(make(), CYCLE, 0.05).parameter


def test_a_machine_that_cannot_exist_is_missing_and_named():
    with pytest.warns(UserWarning, match=r"no score for beta_hot at \+0\.05"):
        found = qtmjax.sensitivity(ENGINE.replace(beta_hot=1.95), CYCLE)
    assert found.power.sel(parameter="beta_hot").isnull().values.tolist() == [False, True]
