"""The closed-form steps against QuTiP, which integrates the paper's master equation."""

import numpy as np
import pytest
import qutip

import qtmjax
from tests.support import random_cycle

pytestmark = pytest.mark.usefixtures("float64")
FOCK = 50


def qubit_operators(m, u, bath):
    h = -m.e0 * (m.delta * qutip.sigmax() + u * qutip.sigmaz())
    (low, high), (ground, excited) = h.eigenstates()
    parameters = m.parameters()

    def jumps(name):
        g, q, omega, beta = (parameters[f"{k}_{name}"] for k in ("g", "q", "omega", "beta"))

        def noise(e):
            return g / 2 / (1 + q**2 * (e / omega - omega / e) ** 2) * e / np.expm1(beta * e)

        up = -1j * excited * ground.dag()
        return [noise(high - low) ** 0.5 * up, noise(low - high) ** 0.5 * up.dag()]

    return h, jumps("hot"), jumps("cold")


def oscillator_operators(m, u, bath):
    q, p, w = (
        qutip.position(FOCK) / m.omega0**0.5,
        qutip.momentum(FOCK) * m.omega0**0.5,
        m.omega0 * u,
    )
    a = (w**0.5 * q + 1j * p / w**0.5) / 2**0.5

    def jumps(name, gamma, beta):
        n = 1 / np.expm1(beta * w)
        return [(gamma * n) ** 0.5 * a.dag(), (gamma * (n + 1)) ** 0.5 * a] if bath == name else []

    h = p * p / 2 + w**2 * q * q / 2
    return h, jumps("hot", m.gamma_hot, m.beta_hot), jumps("cold", m.gamma_cold, m.beta_cold)


def two_level_operators(m, u, bath):
    lower = qutip.destroy(2)

    def jumps(name, gamma, beta):
        f = 1 / (1 + np.exp(beta * m.e0 * u))
        return (
            [(gamma * f) ** 0.5 * lower.dag(), (gamma * (1 - f)) ** 0.5 * lower]
            if bath == name
            else []
        )

    h = m.e0 * u * qutip.num(2)
    return h, jumps("hot", m.gamma_hot, m.beta_hot), jumps("cold", m.gamma_cold, m.beta_cold)


@pytest.mark.parametrize(
    ("machine", "operators", "basis"),
    [
        (qtmjax.QubitFridge(), qubit_operators, {}),
        (
            qtmjax.QubitFridge(e0=1.3, delta=0.3, g_hot=2, q_cold=1, omega_hot=0.9),
            qubit_operators,
            {},
        ),
        (
            qtmjax.OscillatorEngine(beta_hot=0.7, gamma_cold=0.9),
            oscillator_operators,
            {"size": FOCK},
        ),
        (qtmjax.TwoLevelEngine(gamma_hot=2), two_level_operators, {}),
    ],
)
def test_states_and_heat_follow_the_master_equation(machine, operators, basis):
    cycle, state = random_cycle(machine, 6, seed=3), machine.initial_state()
    rho = qutip.Qobj(np.array(machine.density_matrix(state, **basis)))
    nodes, weights = np.polynomial.legendre.leggauss(8)
    times = machine.dt * np.array([0, *(nodes + 1) / 2, 1])
    for u, bath in zip(cycle.u, cycle.bath or [None] * 6, strict=True):
        h, *baths = operators(machine, u, bath)
        options = {"atol": 1e-12, "rtol": 1e-10, "normalize_output": False}
        *path, rho = qutip.mesolve(h, rho, times, baths[0] + baths[1], options=options).states

        def flux(jumps, r, h=h):
            change = (a * r * a.dag() - (a.dag() * a * r + r * a.dag() * a) / 2 for a in jumps)
            return sum((h * each).tr().real for each in change)

        expected = [weights @ [flux(jumps, r) for r in path[1:]] / 2 for jumps in baths]
        state, heat_flux = machine.step(state, qtmjax.Action(u, bath))
        np.testing.assert_allclose(heat_flux, expected, atol=1e-7)
        np.testing.assert_allclose(machine.density_matrix(state, **basis), rho.full(), atol=1e-7)
