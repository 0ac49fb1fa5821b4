"""Steps a second of the qubit with its heat fluxes, under a new random control at each step.

All run in float64, and each must agree with ours to 1e-6 of the largest flux.

With the argument `gradient`, it gives the cost of a gradient through `Lindblad.step` in float32.
"""

import sys
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import qutip
from scipy.linalg import expm

import qtmjax
from experiments.benchmarks.timing import race
from experiments.machines.ladder import ladder
from experiments.machines.spin_chain import chain
from qtmjax.api import bench

M = qtmjax.QubitFridge()
SX, SZ = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])
BETA, OMEGA = np.array([M.beta_hot, M.beta_cold]), np.array(M.resonances)
STEPS = 20


def spectrum(u: np.ndarray, xp: object = np) -> tuple:
    """Return the gap, and each bath's rates up and down along a last axis."""
    gap = 2 * xp.hypot(M.delta, u)[..., None]
    up = gap / 2 / (1 + 16 * (gap / OMEGA - OMEGA / gap) ** 2) / xp.expm1(BETA * gap)
    return gap, up, up * xp.exp(BETA * gap)


def heat_flux(rates: tuple, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The change in the excited population fixes its mean, which spares the peers a quadrature."""
    gap, up, down = rates
    mean = (up.sum(-1) - (after - before) / M.dt) / (up + down).sum(-1)
    return gap * (up - (up + down) * mean[..., None])


def operators(u: np.ndarray, xp: object = np) -> tuple:
    """Return H, the raising operator, the excited projector and the rates."""
    angle = xp.arctan2(M.delta, u) / 2
    ground, excited = (
        xp.stack(v, -1) for v in ([xp.cos(angle), xp.sin(angle)], [-xp.sin(angle), xp.cos(angle)])
    )
    h = -M.delta * SX - u[..., None, None] * SZ
    column = excited[..., :, None]
    return h, column * ground[..., None, :], column * excited[..., None, :], spectrum(u, xp)


def one_at_a_time(propagate: Callable) -> Callable:
    def play(controls: np.ndarray) -> np.ndarray:
        total = np.zeros((controls.shape[1], 2))
        for i, run in enumerate(controls.T):
            rho = np.eye(2) / 2
            for u in run:
                h, raising, upper, rates = operators(u)
                jumps = [rates[1].sum() ** 0.5 * raising, rates[2].sum() ** 0.5 * raising.T]
                before, rho = (upper * rho).sum().real, propagate(h, jumps, rho)
                total[i] += heat_flux(rates, before, (upper * rho).sum().real)
        return total.T / len(controls)

    return play


def by_qutip(h: np.ndarray, jumps: list, rho: np.ndarray) -> np.ndarray:
    generator = qutip.liouvillian(qutip.Qobj(h), [qutip.Qobj(jump) for jump in jumps])
    return ((generator * M.dt).expm().full() @ rho.T.ravel()).reshape(2, 2).T


def by_numpy(h: np.ndarray, jumps: list, rho: np.ndarray) -> np.ndarray:
    drift = -1j * h - sum(a.T @ a for a in jumps) / 2
    generator = (
        np.kron(drift, np.eye(2))
        + np.kron(np.eye(2), drift.conj())
        + sum(np.kron(a, a) for a in jumps)
    )
    return (expm(generator * M.dt) @ rho.ravel()).reshape(2, 2)


@jax.jit
def by_dynamiqs(controls: jax.Array) -> jax.Array:
    import dynamiqs

    def step(rho: jax.Array, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        h, raising, upper, rates = operators(u, jnp)
        up, down = (rate.sum(-1)[:, None, None] ** 0.5 for rate in rates[1:])
        method = dynamiqs.method.Tsit5(rtol=1e-7, atol=1e-8)  # faster here than its exponential
        options = {
            "method": method,
            "cartesian_batching": False,
            "progress_meter": False,
            "save_states": False,
        }
        solved = dynamiqs.mesolve(h, [up * raising, down * raising.mT], rho, [0, M.dt], **options)
        after = solved.final_state.to_jax()
        return after, heat_flux(rates, *((upper * r).sum((1, 2)).real for r in (rho, after)))

    start = jnp.tile(jnp.eye(2, dtype=complex) / 2, (controls.shape[1], 1, 1))
    return jax.lax.scan(step, start, controls)[1].mean(0).T


def by_closed_form(controls: np.ndarray) -> np.ndarray:
    """Our own formulas in NumPy, on all the environments at once."""
    x = y = z = total = 0
    for u in controls:
        rates = gap, up, down = spectrum(u)
        nx, nz, rate = 2 * M.delta / gap[:, 0], 2 * u / gap[:, 0], (up + down).sum(1)
        steady, along = (down - up).sum(1) / rate, nx * x + nz * z
        after = steady + (along - steady) * np.exp(-rate * M.dt)
        across = (nz * x - nx * z + 1j * y) * np.exp(-(rate / 2 + 1j * gap[:, 0]) * M.dt)
        x, y, z = nx * after + nz * across.real, across.imag, nz * after - nx * across.real
        total = total + heat_flux(rates, (1 - along) / 2, (1 - after) / 2)
    return total.T / len(controls)


def gradient_cost(machine: qtmjax.Lindblad, copies: int = 128, steps: int = 100) -> None:
    """Race a user's own rollout against its gradient by every control."""
    u, bath = bench.random_controls(machine, steps, copies)

    def heat(u: jax.Array) -> jax.Array:
        start = jnp.tile(machine.initial_state(), (copies, 1))
        return jax.lax.scan(jax.vmap(machine.step), start, qtmjax.Action(u, bath))[1].sum()

    forwards, gradient = jax.jit(heat), jax.jit(jax.grad(heat))
    entries = {"forwards": (lambda: forwards(u), u.size), "gradient": (lambda: gradient(u), u.size)}
    race(f"steps a second, {machine.name} of {machine.levels} levels", entries)


def against_the_peers() -> None:
    jax.config.update("jax_enable_x64", True)
    u = np.random.default_rng(0).uniform(M.u_min, M.u_max, (STEPS, 50_000))
    ours = bench.stepper(M, u, np.zeros(u.shape, int), jax.devices("cpu")[0])
    exact, entries = np.asarray(ours()), {"qtmjax": (ours, u.size)}
    for name, play, environments in (
        ("QuTiP", one_at_a_time(by_qutip), 30),
        ("dynamiqs", by_dynamiqs, 300),
        ("NumPy loop over steps", one_at_a_time(by_numpy), 50),
        ("our closed form in batched NumPy", by_closed_form, 10_000),
    ):
        part = np.ascontiguousarray(u[:, :environments])
        np.testing.assert_allclose(
            play(part), exact[:, :environments], atol=1e-6 * np.abs(exact).max()
        )
        entries[name] = lambda play=play, part=part: play(part), part.size
    race("machine steps a second", entries)


if __name__ == "__main__":
    if sys.argv[1:] == ["gradient"]:
        for each in (ladder(2), chain(2), chain(3), ladder(16)):
            gradient_cost(each)
    else:
        against_the_peers()
