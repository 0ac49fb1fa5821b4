import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qutip

import qtmjax
from experiments.machines import two_qubits
from tests.support import TwoLevelApparatus, random_cycle

SX, SZ = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
LOWER, NUMBER = np.array([[0.0, 1], [0, 0]]), np.diag([0.0, 1])


def like(machine, **parts):
    return qtmjax.Lindblad(**vars(machine.problem()), **parts)


def fluxes(machine, cycle):
    score = qtmjax.evaluate(machine, cycle)
    return np.array([score.j_hot, score.j_cold])


def fermi_jumps(beta, lower=LOWER, rate=1.0, xp=jnp):
    def jumps(u):
        up = 1 / (1 + xp.exp(beta * 2.5 * u))
        return [xp.sqrt(rate * up) * raising, xp.sqrt(rate * (1 - up)) * lower]

    raising = lower.dag() if hasattr(lower, "dag") else lower.T
    return jumps


def two_level(**changes):
    parts = {
        "hamiltonian": lambda u: 2.5 * u * NUMBER,
        "jumps": {"hot": fermi_jumps(1), "cold": fermi_jumps(2)},
    }
    return qtmjax.Lindblad(**TwoLevelApparatus.terms | parts | changes)


def test_the_qubit_matches_the_built_in_one():
    m = qtmjax.QubitFridge()

    def hamiltonian(u):
        return -m.e0 * (m.delta * SX + u * SZ)

    def bath(omega, beta):
        def spectrum(w):
            return w / 2 / (1 + 16 * (w / omega - omega / w) ** 2) / -jnp.expm1(-beta * w)

        return qtmjax.thermal_jumps(hamiltonian, qutip.sigmay(), spectrum, beta, secular=True)

    jumps = {"hot": bath(m.resonances[0], m.beta_hot), "cold": bath(m.resonances[1], m.beta_cold)}
    with warnings.catch_warnings(action="error", category=UserWarning):
        mine = like(m, hamiltonian=hamiltonian, jumps=jumps)
    cycle = random_cycle(m, 20, seed=0)
    np.testing.assert_allclose(fluxes(mine, cycle), fluxes(m, cycle), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:the .* bath does not thermalise")
def test_the_oscillator_converges_as_the_fock_space_grows():
    m = qtmjax.OscillatorEngine(beta_hot=0.7, u_min=0.8)
    cycle, errors = qtmjax.Cycle([1, 0.9, 0.8], ["hot", "none", "cold"], dt=1.0), []
    for size in (6, 16):
        q, p = qutip.position(size).full() / 2**0.5, qutip.momentum(size).full() * 2**0.5

        def bath(beta, q=q, p=p):
            def ladder(u):
                a, n = u**0.5 * q + 0.5j * p / u**0.5, 1 / jnp.expm1(2 * beta * u)
                return [(0.6 * n) ** 0.5 * a.conj().T, (0.6 * (n + 1)) ** 0.5 * a]

            return ladder

        jumps = {"hot": bath(m.beta_hot), "cold": bath(m.beta_cold)}
        mine = like(m, hamiltonian=lambda u, q=q, p=p: p @ p / 2 + 2 * u**2 * (q @ q), jumps=jumps)
        errors.append(np.abs(fluxes(mine, cycle) / fluxes(m, cycle) - 1).max())
    assert errors[1] < min(1e-5, errors[0] / 1000)


def test_a_stiff_bath_gives_no_nan():
    mine = two_level(jumps={"hot": fermi_jumps(1, rate=1e7), "cold": fermi_jumps(2)})
    cycle = random_cycle(mine, 4, seed=1)
    expected = fluxes(qtmjax.TwoLevelEngine(gamma_hot=1e7), cycle)
    np.testing.assert_allclose(fluxes(mine, cycle), expected, rtol=1e-6)


@pytest.mark.usefixtures("float64")
@pytest.mark.parametrize("called", [lambda bath: bath, jax.jit], ids=["in NumPy", "in JAX"])
def test_degenerate_transitions_join_as_in_the_sum_over_projectors(called):
    basis, levels = qutip.rand_unitary(4, seed=1), np.array([0.0, 1, 1, 2])
    h = qutip.Qobj(np.diag(levels)).transform(basis)
    onto = {e: qutip.Qobj(np.diag(levels == e) * 1.0).transform(basis) for e in range(-2, 5)}
    coupling, rho = qutip.rand_herm(4, density=1, seed=2), qutip.rand_dm(4, seed=3)
    bath = qtmjax.thermal_jumps(
        lambda u: u * h.full(), coupling, lambda w: 0.3 + 0 * w, 0.8, secular=True
    )
    jumps = called(bath)(1.0)
    expected = 0
    for w in range(-2, 3):
        jump = sum(onto[e] * coupling * onto[e + w] for e in range(3))
        expected += 0.3 * np.exp(0.8 * min(w, 0)) * qutip.lindblad_dissipator(jump)(rho).full()
    found = sum(qutip.lindblad_dissipator(qutip.Qobj(np.array(a)))(rho).full() for a in jumps)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"hamiltonian": lambda u: u * LOWER}, "hamiltonian is not Hermitian"),
        ({"hamiltonian": lambda u: u * np.ones(2)}, "hamiltonian must give a square matrix"),
        (
            {"hamiltonian": np.eye(3)},
            r"jumps\['hot'\]\[0\] has shape \(2, 2\), and hamiltonian \(3, 3\)",
        ),
        ({"hamiltonian": np.eye(65)}, "dimension of hamiltonian"),
        ({"jumps": {"hot": []}}, "no entry for the cold bath"),
        ({"jumps": {"hot": [], "colt": []}}, "did you mean 'cold'"),
        ({"jumps": {"hot": fermi_jumps(1, rate=-1), "cold": []}}, "is a rate negative"),
        ({"mode": "fridge"}, "unknown mode"),
    ],
)
def test_bad_operators_are_refused_by_name(changes, cause):
    with pytest.raises(qtmjax.InputError, match=cause):
        two_level(**changes)


def test_a_bath_at_another_temperature_is_warned_of():
    with pytest.warns(UserWarning, match="cold bath does not thermalise at beta_cold = 2"):
        two_level(jumps={"hot": fermi_jumps(1), "cold": fermi_jumps(2.1)})


def test_a_new_machine_sees_variables_that_have_changed():
    scale = [1.0]
    jumps = {"hot": lambda u: fermi_jumps(1, rate=scale[0])(u), "cold": fermi_jumps(2)}
    parts = {"hamiltonian": lambda u: 2.5 * u * NUMBER, "jumps": jumps}
    first = two_level(**parts)
    cycle = random_cycle(first, 2, seed=0)
    before, scale[0] = fluxes(first, cycle), 3.0
    second = two_level(**parts)
    assert not np.allclose(fluxes(second, cycle), before)
    assert jax.tree.structure(second.replace(dt=0.3)) == jax.tree.structure(second)


def test_scales_are_measured_when_not_given():
    score = qtmjax.evaluate(two_level(), qtmjax.Cycle([0.8131, 0.5722], ["hot", "cold"]))
    assert 1 <= score.weighted_return < 2  # the best cycle, against the best of some square waves


def test_the_worked_example_loads_and_obeys_the_second_law():
    machine = two_qubits.engine
    assert (machine.controls, machine.levels) == (2, 4)
    assert qtmjax.evaluate(machine, random_cycle(machine, 5, seed=0)).entropy_production > 0


@pytest.mark.usefixtures("float64")
def test_slopes_by_the_control_and_by_dt_match_the_built_in_engine():
    def flux(u, dt, machine):
        return machine.replace(dt=dt).step(machine.initial_state(), qtmjax.Action(u, "hot"))[1][0]

    slopes = jax.jit(jax.grad(flux, (0, 1)))
    with jax.numpy_rank_promotion("raise"):
        found = slopes(0.8, 0.4, two_level())
    np.testing.assert_allclose(found, slopes(0.8, 0.4, qtmjax.TwoLevelEngine()), rtol=1e-9)
