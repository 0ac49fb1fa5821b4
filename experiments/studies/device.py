"""`Learner` on one unbroken trajectory of a NumPy simulator: its result, and its pauses."""

import time
from collections.abc import Callable

import numpy as np

import qtmjax
from experiments import common
from qtmjax.machines.base import Machine

Device = Callable[[qtmjax.Action], tuple[float, float]]
TWO_LEVEL_OPTIMUM = 0.00909964


def two_level(m: qtmjax.TwoLevelEngine) -> Device:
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


def qubit(m: qtmjax.QubitFridge) -> Device:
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


def trial(machine: Machine, device: Device, best_power: float) -> list[str]:
    terms = vars(machine.terms()) | {"p0": None, "sigma0": None}
    learner, waits = qtmjax.Learner(**terms, c=[1.0]), []
    action = learner.ask()
    while not learner.done:
        heat_flux, start = device(action), time.perf_counter()
        learner.tell(*heat_flux)
        action = action if learner.done else learner.ask()
        waits.append(time.perf_counter() - start)
    share = qtmjax.evaluate(machine, learner.cycles()[0]).power / best_power
    usual = [f"{1e6 * wait:.0f} µs" for wait in np.percentile(waits, [50, 99.9])]
    return [machine.name, f"{learner.steps:,}", f"{share:.4f}", *usual, f"{max(waits):.0f} s"]


if __name__ == "__main__":
    common.set_up()
    engine, fridge = qtmjax.TwoLevelEngine(), qtmjax.QubitFridge()
    best = qtmjax.evaluate(fridge, common.ceiling(fridge).cycle(1)).power
    trials = (engine, two_level(engine), TWO_LEVEL_OPTIMUM), (fridge, qubit(fridge), best)
    header = "device", "steps", "power / best", "median wait", "99.9th percentile", "longest"
    common.print_table(header, (trial(*each) for each in trials))
