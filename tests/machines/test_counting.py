"""The power variance of coherent machines, against their tilted generator and their trajectories.

Here a model gives the Hamiltonian at a control, and each jump with its bath and its heat.
"""

import functools

import numpy as np
import pytest
from scipy.linalg import expm

import qtmjax
from tests.support import random_cycle

QUBIT = qtmjax.QubitFridge(delta=0.3, g_hot=2, q_hot=1, q_cold=1, beta_hot=1, beta_cold=1.5)
OSCILLATOR = qtmjax.OscillatorEngine(beta_hot=0.9, gamma_cold=0.9, u_min=0.75, dt=0.7)
SPIN_X, SPIN_Z = (np.eye(3, k=1) + np.eye(3, k=-1)) / 2**0.5, np.diag([1.0, 0, -1])
SPIN_Y = 1j * (SPIN_X @ SPIN_Z - SPIN_Z @ SPIN_X)
SETTLING = 6  # periods, after which the slope of the variance is within 0.3% of its limit


def qubit(u):
    h, given = -np.array([[u, QUBIT.delta], [QUBIT.delta, -u]]), QUBIT.parameters()
    (low, high), vectors = np.linalg.eigh(h)
    up, jumps = np.outer(vectors[:, 1], vectors[:, 0]), []
    for bath in ("hot", "cold"):
        g, q, omega, beta = (given[f"{name}_{bath}"] for name in ("g", "q", "omega", "beta"))
        for heat, jump in ((high - low, up), (low - high, up.T)):
            line = 1 + q**2 * (heat / omega - omega / heat) ** 2
            jumps.append((bath, heat, (g / 2 / line * heat / np.expm1(beta * heat)) ** 0.5 * jump))
    return h, jumps


def oscillator(u, levels=14):
    """In the Fock basis of the middle frequency. The rotation to that of `u` is a squeeze."""
    m, a, jumps = OSCILLATOR, np.diag(np.sqrt(np.arange(1.0, levels)), 1), []
    squeeze, omega = expm(np.log(u / 0.87) / 4 * (a @ a - a.T @ a.T)), m.omega0 * u
    a = squeeze @ a @ squeeze.T
    for bath, rate, beta in (("hot", m.gamma_hot, m.beta_hot), ("cold", m.gamma_cold, m.beta_cold)):
        up = rate / np.expm1(beta * omega)
        jumps += [(bath, omega, up**0.5 * a.T), (bath, -omega, (up + rate) ** 0.5 * a)]
    return omega * a.T @ a, jumps


def spin(u):
    """A spin 1 in a field that turns. Its two transitions share a frequency, and so a jump."""
    h, jumps = u[0] * SPIN_Y + u[1] * SPIN_Z, []
    vectors, omega = np.linalg.eigh(h)[1], np.hypot(*u)
    up = vectors @ np.diag(np.diag(vectors.conj().T @ SPIN_X @ vectors, -1), -1) @ vectors.conj().T
    for bath, beta in (("hot", 0.5), ("cold", 1.5)):
        jumps += [(bath, omega, np.exp(-beta * omega / 2) * up), (bath, -omega, up.conj().T)]
    return h, jumps


@functools.cache
def thermal_spin():
    def h(u):
        return u[0] * SPIN_Y + u[1] * SPIN_Z

    jumps = {
        b: qtmjax.thermal_jumps(h, SPIN_X, 1.0, x, secular=True)
        for b, x in (("hot", 0.5), ("cold", 1.5))
    }
    terms = {"beta_hot": 0.5, "beta_cold": 1.5, "u_min": [-1, 0.5], "u_max": [1, 2], "dt": 0.6}
    return qtmjax.Lindblad(hamiltonian=h, jumps=jumps, mode="engine", **terms)


def strokes(machine, model, cycle):
    """Yield each step's Hamiltonian, the jumps that act in it, and what each adds to the count."""
    for u, contact in zip(cycle.u, cycle.bath or [None] * len(cycle), strict=True):
        h, jumps = model(u)
        acting = [jump for jump in jumps if contact in (None, jump[0])]
        counts = [heat * (machine.mode == "engine" or bath == "cold") for bath, heat, _ in acting]
        yield h, np.reshape([a for *_, a in acting], (-1, *h.shape)), np.array(counts)


def by_the_tilted_generator(machine, model, cycle, radius=0.05, points=8):
    """Differentiate the logarithm of the period's leading eigenvalue twice, by Cauchy's formula."""

    def cumulants(field):
        period = 1.0
        for h, jumps, counts in strokes(machine, model, cycle):
            drift, one = -1j * h - (jumps.conj().mT @ jumps).sum(0) / 2, np.eye(len(h))
            generator = np.kron(drift, one) + np.kron(one, drift.conj())
            for jump, count in zip(jumps, counts, strict=True):
                generator = generator + np.exp(field * count) * np.kron(jump, jump.conj())
            period = np.dot(expm(generator * machine.dt), period)
        return np.log(max(np.linalg.eigvals(period), key=abs))

    circle = radius * np.exp(2j * np.pi * np.arange(points) / points)
    return 2 * np.mean([cumulants(s) / s**2 for s in circle]).real / (len(cycle) * machine.dt)


def by_trajectories(machine, model, cycle, runs, periods):
    """Return the slope of the sampled variance at late times, and its standard error."""
    rng, steps = np.random.default_rng(0), list(strokes(machine, model, cycle))
    kets = np.tile(np.linalg.eigh(steps[0][0])[1][:, 0] + 0j, (runs, 1))
    counted, squares = np.zeros(runs), []

    def drawn(weights):
        sums = weights.cumsum(1)
        return (sums < rng.random((len(sums), 1)) * sums[:, -1:]).sum(1)

    for _ in range(SETTLING + periods):
        for h, jumps, counts in steps:
            energies, basis = np.linalg.eigh(h)
            kets, jumps = kets @ basis.conj(), basis.conj().T @ jumps @ basis
            rates = (np.abs(jumps) ** 2).sum((0, 1)) + 1e-100  # Σ A†A is diagonal in this basis
            going, left = np.arange(runs), np.full(runs, machine.dt)
            while len(going):
                wait = rng.exponential(1 / rates[drawn(np.abs(kets[going]) ** 2)])
                kets[going] *= np.exp(np.outer(np.minimum(wait, left), -1j * energies - rates / 2))
                going, left = going[wait < left], (left - wait)[wait < left]
                if len(going):
                    after = kets[going] @ jumps.mT
                    which = drawn((np.abs(after) ** 2).sum(2).T)
                    kets[going] = after[which, np.arange(len(going))]
                    counted[going] += counts[which]
            kets = (kets / np.linalg.norm(kets, axis=1, keepdims=True)) @ basis.T
        squares.append((counted - counted.mean()) ** 2)
    slopes = (squares[-1] - squares[SETTLING - 1]) / (periods * len(cycle) * machine.dt)
    return slopes.mean(), slopes.std() / runs**0.5


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("machine", "model"),
    [
        (lambda: QUBIT, qubit),
        (thermal_spin, spin),
        (lambda: thermal_spin().replace(mode="refrigerator"), spin),
        (lambda: thermal_spin().replace(mode="refrigerator", switchable=True), spin),
    ],
)
def test_the_variance_is_the_second_cumulant(machine, model, seed):
    machine = machine()
    cycle = random_cycle(machine, 5, seed)
    expected = by_the_tilted_generator(machine, model, cycle)
    assert qtmjax.evaluate(machine, cycle).power_variance == pytest.approx(expected, rel=1e-9)


def test_wicks_theorem_agrees_with_counting_in_fock_space():
    def bath(name):
        return lambda u: [jump for bath, _, jump in oscillator(float(u), 20)[1] if bath == name]

    truncated = qtmjax.Lindblad(
        hamiltonian=lambda u: oscillator(float(u), 20)[0],
        jumps={"hot": bath("hot"), "cold": bath("cold")},
        **vars(OSCILLATOR.problem()),
    )
    cycle = qtmjax.Cycle([1, 0.8, 0.75, 0.9], ["hot", "none", "cold", "hot"])
    found, expected = (qtmjax.evaluate(m, cycle).power_variance for m in (OSCILLATOR, truncated))
    assert found == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("machine", "model", "cycle"),
    [
        (lambda: QUBIT, qubit, qtmjax.Cycle([0.0, 0.1, 0.7])),
        (lambda: OSCILLATOR, oscillator, qtmjax.Cycle([1, 0.8, 0.75], ["hot", "none", "cold"])),
        (thermal_spin, spin, qtmjax.Cycle([[-1, 0.5], [1, 2], [0.5, 0.5]])),
    ],
)
def test_sampled_quantum_jumps_spread_at_that_rate(machine, model, cycle):
    sampled, error = by_trajectories(machine(), model, cycle, runs=20_000, periods=10)
    assert error < 0.025 * sampled
    assert qtmjax.evaluate(machine(), cycle).power_variance == pytest.approx(sampled, abs=3 * error)


def test_transitions_that_a_thermal_bath_joins_can_be_counted():
    def machine(mismatch):
        def h(u):
            return float(u) * np.diag([0, 1, 2 + mismatch])

        jumps = {
            b: qtmjax.thermal_jumps(h, SPIN_X, 1.0, x, secular=True)
            for b, x in (("hot", 1), ("cold", 2))
        }
        return qtmjax.Lindblad(
            hamiltonian=h, jumps=jumps, **vars(qtmjax.TwoLevelEngine().problem())
        )

    cycle = qtmjax.Cycle([0.9, 0.5], ["hot", "cold"])
    joined, equal = (qtmjax.evaluate(machine(x), cycle).power_variance for x in (1.9e-5, 0))
    assert joined == pytest.approx(equal, rel=1e-4)
