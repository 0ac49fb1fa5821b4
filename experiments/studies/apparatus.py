"""`Learner` on one unbroken trajectory of a simulator: its result, and its pauses.

With the argument `wiring`, it takes whole runs through wiring that has every fault at once.
"""

import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import qtmjax
from experiments import common
from experiments.machines.wired import Wired
from experiments.studies.noise import mean_sizes
from qtmjax.machines.base import Machine
from qtmjax.terms import BATHS

Apparatus = Callable[[qtmjax.Action], tuple[float, float]]

SEEDS = 3
FAULTS = {"delay": 20, "inertia": 10, "drift": 3, "wild": 0.005}  # the drift is in best powers


def two_level(m: qtmjax.TwoLevelEngine) -> Apparatus:
    excited = 0.5

    def step(action: qtmjax.Action) -> tuple[float, float]:
        nonlocal excited
        if action.bath == "none":
            return 0.0, 0.0
        hot, gap = action.bath == "hot", m.e0 * action.u
        beta, rate = (m.beta_hot, m.gamma_hot) if hot else (m.beta_cold, m.gamma_cold)
        change = (1 / (1 + np.exp(beta * gap)) - excited) * -np.expm1(-rate * m.dt)
        excited += change
        return hot * gap * change / m.dt, (not hot) * gap * change / m.dt

    return step


def qubit(m: qtmjax.QubitFridge) -> Apparatus:
    bloch = np.zeros(3)
    beta, omega = np.array([m.beta_hot, m.beta_cold]), np.array(m.resonances)
    g, q = np.array([m.g_hot, m.g_cold]), np.array([m.q_hot, m.q_cold])

    def step(action: qtmjax.Action) -> tuple[float, float]:
        norm = np.hypot(m.delta, action.u)
        gap, axis = 2 * m.e0 * norm, np.array([m.delta, 0, action.u]) / norm
        bias = g * gap / 2 / (1 + q**2 * (gap / omega - omega / gap) ** 2)
        rates = bias / np.tanh(beta * gap / 2)
        steady, x = bias.sum() / rates.sum(), rates.sum() * m.dt
        excess = bloch @ axis - steady
        side = np.array([axis[2], 0, -axis[0]])
        across = (bloch @ side + 1j * bloch[1]) * np.exp(-x / 2 - 1j * gap * m.dt)
        bloch[:] = (steady + excess * np.exp(-x)) * axis + across.real * side + [0, across.imag, 0]
        return tuple(gap / 2 * (rates * (steady - excess * np.expm1(-x) / x) - bias))

    return step


def stepped(m: Machine) -> Apparatus:
    """A built-in machine with switched baths, one step at a time."""
    state, advance = m.initial_state(), jax.jit(m.step)

    def step(action: qtmjax.Action) -> tuple[float, float]:
        nonlocal state
        state, heat_flux = advance(state, qtmjax.Action(action.u, BATHS.index(action.bath)))
        return tuple(np.asarray(heat_flux, float))

    return step


def trial(
    machine: Machine, apparatus: Apparatus, noise: float, seed: int
) -> tuple[float, list[float]]:
    """Return the share of the best power, and the wait after each step.

    `noise` is in mean sizes of each flux in the best cycle.
    """
    best = common.ceiling(machine).cycle(1)
    deviations, rng = noise * mean_sizes(machine, best), np.random.default_rng(seed)
    terms = vars(machine.terms()) | {"p0": None, "sigma0": None}
    learner, waits = qtmjax.Learner(**terms, c=[1.0], noisy=noise > 0, seed=seed), []
    action = learner.ask()
    while not learner.done:
        heat_flux, start = rng.normal(apparatus(action), deviations), time.perf_counter()
        learner.tell(*heat_flux)
        action = action if learner.done else learner.ask()
        waits.append(time.perf_counter() - start)
    found, most = (qtmjax.evaluate(machine, cycle).power for cycle in (learner.cycles()[0], best))
    return found / most, waits


def row(machine: Machine, simulator: Callable[..., Apparatus], noise: float) -> list[object]:
    trials = (trial(machine, simulator(machine), noise, seed) for seed in range(SEEDS))
    shares, waits = zip(*trials, strict=True)
    usual = [f"{1e6 * wait:.0f} µs" for wait in np.percentile(waits, [50, 99.9])]
    longest = f"{np.max(waits):.0f} s"
    return [machine.name, noise, f"{len(waits[0]):,}", common.listed(shares), *usual, longest]


def wired_row(machine: Machine, simulator: Callable[..., Apparatus], seed: int) -> list[object]:
    most = qtmjax.evaluate(machine, common.ceiling(machine).cycle(1)).power
    apparatus, wired = simulator(machine), Wired(most, **FAULTS, seed=seed)
    terms = vars(machine.terms()) | {"p0": None, "sigma0": None}
    learner = qtmjax.Learner(**terms, c=[1.0], seed=seed)
    while not learner.done:
        for run in learner.ask_runs():
            actions = map(qtmjax.Action, run.u, run.bath or [None] * len(run))
            learner.tell_run(run, *wired.read(list(map(apparatus, actions))).T)
    (cycle,), (score,), wiring = learner.cycles(), learner.scores(), learner.wiring
    return [
        machine.name,
        seed,
        f"{qtmjax.evaluate(machine, cycle).power / most:.3f}",
        f"{score.power / most:.3f} ± {score.power_error / most:.3f}",
        wiring.delay,
        ", ".join(f"{time:.1f}" if time else str(time) for time in wiring.thermometers),
        f"{wiring.wild:.2%}",
    ]


if __name__ == "__main__":
    common.set_up()
    machines = qtmjax.TwoLevelEngine(), *common.MACHINES
    simulated = list(zip(machines, (two_level, qubit, stepped), strict=True))
    if sys.argv[1:] == ["wiring"]:
        rows = (wired_row(*pair, seed) for pair in simulated for seed in range(SEEDS))
        found = "measured", "delay", "time constants", "wild"
        common.print_table(("apparatus", "seed", "power / best", *found), rows)
    else:
        rows = (row(*pair, noise) for pair in simulated for noise in (0, 1))
        waits = "median wait", "99.9th percentile", "longest"
        common.print_table(("apparatus", "noise", "steps", "power / best", *waits), rows)
