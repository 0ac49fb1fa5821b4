"""The search with a price on fluctuations, against exact scores."""

import jax
import numpy as np
import pytest
from scipy import optimize

import qtmjax
from qtmjax.machines import tables, tabulation
from qtmjax.problem import natural_units
from qtmjax.steps.actions import Candidate
from qtmjax.support import precision
from tests.machines.test_counted import spin


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "points"),
    [
        (qtmjax.OscillatorEngine, tables.MOST_POINTS),
        (lambda: spin(0.0, switchable=True), tables.MOST_POINTS),
        (qtmjax.TwoLevelEngine, 0),
    ],
    ids=["quadratic moments", "affine moments", "no table"],
)
def test_the_variance_and_its_slopes_match_the_exact_score(make, points, monkeypatch):
    monkeypatch.setattr(tables, "MOST_POINTS", points)
    machine, baths, period = make(), ["hot", "hot", "none", "cold", "cold"], 5
    model = tabulation.tabulate(machine, counted=True)
    x = np.random.default_rng(0).uniform(-0.9, 0.9, (7, 1))

    def growth(x, model):
        return -model.limit_cycle(Candidate(x, np.array([0, 0, 2, 1, 1, 0, 1]), period)).mean[2]

    def exact(x):
        score = qtmjax.evaluate(machine, qtmjax.Cycle(machine.control(x[:period]), baths))
        return score.power_variance / natural_units(machine, 3)[2] / model.units[2]

    with precision.host_float64():
        value, slopes = jax.jit(jax.value_and_grad(growth))(x, model)
    assert value == pytest.approx(exact(x), rel=1e-4)
    differences = [(exact(x + h) - exact(x - h)) / 2e-5 for h in 1e-5 * np.eye(7)[..., None]]
    np.testing.assert_allclose(slopes[:, 0], differences, atol=5e-3 * np.abs(differences).max())


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e-20])
def test_optimize_finds_the_best_cycle_of_two_steps_in_any_units(unit):
    dot = qtmjax.TwoLevelEngine(
        e0=unit, gamma_hot=unit, gamma_cold=unit, beta_hot=1 / unit, beta_cold=2 / unit,
        u_min=0.5, u_max=2.75, dt=0.5 / unit,
        p0=0.009 * unit**2, sigma0=0.013 * unit, variance0=0.014 * unit**3,
    )  # fmt: skip
    front = qtmjax.optimize(dot, 1, b=[0.2, 0.4, 0.99], longest_period=4)
    *working, dearest = front.summary()
    # A small difference of gaps earns in first order, and fluctuates only in second.
    assert dearest.best.status == "ok" and dearest.mean < 1e-3 * working[0].mean
    for row in working:

        def loss(u, b=row.b):
            return -qtmjax.evaluate(dot, qtmjax.Cycle(u, ["hot", "cold"]), 1, b)["return"]

        best = optimize.minimize(loss, [2, 1.5], bounds=[(0.5, 2.75)] * 2)
        assert row.mean == pytest.approx(-best.fun, rel=2e-3)
