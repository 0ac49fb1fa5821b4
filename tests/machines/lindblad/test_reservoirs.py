"""Superoperators, Bloch–Redfield and fermionic leads, against QuTiP and closed forms."""

import warnings

import jax
import numpy as np
import pytest
import qutip
from scipy.special import expit

import qtmjax
from qtmjax import Bath, Cycle, InputError

TERMS = {"mode": "engine", "u_min": 0.8, "u_max": 2.6, "dt": 1, "p0": 1, "sigma0": 1}
LOWER, NUMBER = np.array([[0.0, 1], [0, 0]]), np.diag([0.0, 1])
FLIP, SIGN = LOWER + LOWER.T, np.diag([1.0, -1])
FIRST, SECOND = np.kron(LOWER, np.eye(2)), np.kron(SIGN, LOWER)  # two fermions
BOTH = FIRST.T @ FIRST + SECOND.T @ SECOND


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.usefixtures("float64")
def test_bloch_redfield_is_qutips(traced):
    """QuTiP 5.3 conjugates a complex coupling, so its tensor is made real and then turned."""
    h, coupling = (qutip.Qobj(qutip.rand_herm(4, 1, seed=seed).full().real) for seed in (0, 1))
    turn = qutip.rand_unitary(4, 1, seed=2)
    turned = (turn * h * turn.dag()).full()
    bath = qtmjax.thermal_jumps(
        lambda u: u * turned,
        turn * coupling * turn.dag(),
        lambda w: 0.2 + 0.1 * w,
        beta=0.7,
        secular=False,
    )

    def spectrum(w):
        return (0.2 + 0.1 * abs(w)) * np.exp(0.7 * min(w, 0))

    tensor = qutip.bloch_redfield_tensor(h, [(coupling, spectrum)], sec_cutoff=-1, fock_basis=True)
    found = (jax.jit(bath) if traced else bath)(1.0)[0]
    expected = qutip.to_super(turn) * (tensor - qutip.liouvillian(h)) * qutip.to_super(turn.dag())
    np.testing.assert_allclose(found, expected.full(), atol=1e-8)


def behind_a_mode(strength, **how):
    mode, qubit = np.kron(np.eye(2), FLIP), np.kron(FLIP, np.eye(2))

    def h(u):
        return (
            u * np.kron(NUMBER, np.eye(2))
            + 2 * np.kron(np.eye(2), NUMBER)
            + strength * qubit @ mode
        )

    jumps = {
        "hot": qtmjax.thermal_jumps(h, mode, 0.4, 1, **how),
        "cold": qtmjax.thermal_jumps(h, qubit, 0.2, 3, **how),
    }
    return qtmjax.Lindblad(hamiltonian=h, jumps=jumps, beta_hot=1, beta_cold=3, **TERMS)


@pytest.mark.filterwarnings("error")
def test_a_weak_link_carries_heat_as_its_square():
    scores = [qtmjax.evaluate(behind_a_mode(g), Cycle([2.0])) for g in (2e-3, 4e-3)]
    assert scores[1].j_hot / scores[0].j_hot == pytest.approx(4, rel=0.01)


@pytest.mark.parametrize("steps", [1, 64])
def test_the_secular_form_warns_once_where_it_fails(steps):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        machine = behind_a_mode(2e-3, secular=True)
        for _ in range(2):
            qtmjax.evaluate(machine, Cycle([2.0] * steps))
    assert ["leave out secular=True" in str(each.message) for each in said] == [True]


@pytest.mark.filterwarnings("error")
def test_the_secular_form_is_silent_where_it_holds():
    ladder = np.diag([1, 2**0.5], 1)
    qtmjax.thermal_jumps(np.diag([0, 1, 2.01]), ladder + ladder.T, 0.3, 1, secular=True)(0.0)
    qtmjax.thermal_jumps(SIGN + FLIP, FLIP, 0.3, 1, secular=True)(0.0)
    with pytest.warns(UserWarning, match="0.01 apart"):
        qtmjax.thermal_jumps(np.diag([0, 1, 1.01]), np.ones((3, 3)), 0.3, 1, secular=True)(0.0)


def two_levels(form, **more):
    def bath(beta):
        def jumps(u):
            up = expit(-beta * u)
            return [form(qutip.Qobj(up**0.5 * LOWER.T)), qutip.Qobj((1 - up) ** 0.5 * LOWER)]

        return jumps

    given = {"hamiltonian": lambda u: u * NUMBER, "jumps": {"hot": bath(1), "cold": bath(2)}}
    return qtmjax.Lindblad(**given | more, beta_hot=1, beta_cold=2, switchable=True, **TERMS)


@pytest.mark.parametrize(
    "form", [qutip.lindblad_dissipator, lambda a: qutip.lindblad_dissipator(a).full()]
)
@pytest.mark.filterwarnings("error")
def test_a_superoperator_acts_as_the_jump_that_it_was_made_from(form):
    cycle, machines = Cycle([2, 1.4], ["hot", "cold"]), [two_levels(form), two_levels(lambda a: a)]
    np.testing.assert_allclose(*(qtmjax.evaluate(m, cycle).fluxes for m in machines), rtol=1e-12)
    steps = (m.step(m.initial_state(), qtmjax.Action(1.3, 0)) for m in machines)
    np.testing.assert_allclose(*map(np.concatenate, steps), atol=1e-6)


def double_dot(seed, secular, baths=None, **more):
    rng = np.random.default_rng(seed)
    hop, charging = rng.uniform(0.5, 1, 2)
    fixed = hop * (FIRST.T @ SECOND + SECOND.T @ FIRST) + 5 * charging * np.diag([0, 0, 0, 1])
    real = {name: Bath(beta=rng.uniform(0.5, 2), mu=rng.normal()) for name in "LRP"}

    def h(u):
        return u * FIRST.T @ FIRST + fixed

    jumps = {
        name: qtmjax.lead_jumps(h, site, 0.05, bath.beta, bath.mu, secular=secular)
        for (name, bath), site in zip(real.items(), (FIRST, SECOND, SECOND), strict=True)
    }
    given = {"hamiltonian": h, "jumps": jumps, "particles": BOTH, "baths": baths or real}
    return qtmjax.Lindblad(**given | more, **TERMS)


@pytest.mark.parametrize(("seed", "secular"), [(0, True), (1, True), (2, None)])
def test_random_double_dots_keep_both_laws_and_their_particles(seed, secular):
    with np.testing.assert_no_warnings():
        machine = double_dot(seed, secular)
    with pytest.warns(UserWarning, match="does not thermalise"):
        blind = double_dot(seed, secular, {n: Bath(beta=b.beta) for n, b in machine.baths.items()})
    for cycle in (Cycle([1.5]), Cycle([1, 2.5, 2])):
        score, energies = qtmjax.evaluate(machine, cycle), qtmjax.evaluate(blind, cycle).fluxes
        mu = np.array([*machine.baths.potentials.values()])
        currents = np.subtract(energies, score.fluxes) / mu
        assert abs(currents.sum()) < 1e-13 < 1e-4 < abs(currents).max()
        assert score.entropy_production > 0
        assert len(cycle) > 1 or score.power == pytest.approx(-mu @ currents, rel=1e-9)


@pytest.mark.parametrize("secular", [True, False])
def test_leads_on_one_level_are_the_built_in_dot(secular):
    dot = qtmjax.ThermoelectricDot(gamma_right=0.5)

    def h(u):
        return u[0] * NUMBER

    jumps = {
        "left": qtmjax.lead_jumps(h, LOWER, 1, 1, secular=secular),
        "right": qtmjax.lead_jumps(h, LOWER, lambda e: 0.5, 2, lambda u: u[1], secular=secular),
    }
    quantum = qtmjax.Lindblad(hamiltonian=h, jumps=jumps, particles=NUMBER, **vars(dot.problem()))
    for cycle in (Cycle([[2, 0.6]]), Cycle([[2, 0.6], [0.7, 1.2]])):
        found, expected = qtmjax.evaluate(quantum, cycle), qtmjax.evaluate(dot, cycle)
        np.testing.assert_allclose(found.fluxes, expected.fluxes, rtol=1e-12)
        assert found.power_variance == pytest.approx(expected.power_variance)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: double_dot(0, True, particles=None), "the bath L has a chemical potential"),
        (lambda: double_dot(0, True, particles=FIRST.T @ FIRST), "not conserve the particles"),
        (lambda: double_dot(0, True, particles=NUMBER), r"particles has shape \(2, 2\)"),
        (lambda: double_dot(0, True, {n: Bath(beta=1) for n in "LR"}), "unknown bath in jumps 'P'"),
        (lambda: double_dot(0, True, {n: Bath(beta=1) for n in "LRPQ"}), "no entry for the Q bath"),
        (lambda: two_levels(qutip.to_super), "does not keep ρ of trace 1"),
        (lambda: two_levels(lambda a: 1j * qutip.lindblad_dissipator(a)), "not keep ρ Hermitian"),
        (lambda: two_levels(qutip.to_choi), "QuTiP's choi form"),
        (lambda: qtmjax.lead_jumps(NUMBER, LOWER, lambda e: -1, 1)(0.0), "rate must give a finite"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()
