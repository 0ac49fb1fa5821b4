"""How much coherence a cycle makes in the qubit's instantaneous eigenbasis."""

import numpy as np
from scipy.special import entr

from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.limit_cycle import limit_cycle
from qtmjax.machines.builtin.qubit import QubitFridge
from qtmjax.machines.period import step_maps
from qtmjax.support import precision
from qtmjax.support.checks import InputError

FEWEST_SAMPLES = 2048  # in a period


def coherence(machine: QubitFridge, cycle: Cycle) -> float:
    """Return the time average over the limit cycle of S(ρ_diagonal) - S(ρ), in nats."""
    if not isinstance(machine, QubitFridge):
        raise InputError(f"coherence is defined for the qubit refrigerator, got {machine!r}")
    cycle.require_fit(machine)
    parts = -(-FEWEST_SAMPLES // len(cycle))
    u, dt = np.repeat(cycle.u, parts), np.repeat(cycle.durations(machine) / parts, parts)
    return float(np.average(sum(at_ends_of_steps(machine, u, dt)) / 2, weights=dt))


def at_ends_of_steps(machine: QubitFridge, u: np.ndarray, dt: np.ndarray) -> list[np.ndarray]:
    """Return the coherence at the start of each step, and at its end, in that step's basis."""
    bath = np.zeros(len(u), int)
    states = [limit_cycle(machine, u, bath, dt).state]
    for step_map in np.concatenate(list(step_maps(machine, u, bath, dt))):
        states.append(step_map[:3, :3] @ states[-1] + step_map[:3, 3])
    with precision.host_float64():
        _, nx, nz = map(np.asarray, machine.field(u))

    def relative_entropy(bloch: np.ndarray) -> np.ndarray:
        along = nx * bloch[:, 0] + nz * bloch[:, 2]
        return _entropy(along) - _entropy(np.linalg.norm(bloch, axis=1))

    return [relative_entropy(np.array(part)) for part in (states[:-1], states[1:])]


def _entropy(polarisation: np.ndarray) -> np.ndarray:
    p = (1 + polarisation.clip(-1, 1)) / 2
    return entr(p) + entr(1 - p)
