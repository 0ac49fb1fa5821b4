"""How much coherence a cycle makes in the instantaneous eigenbasis."""

import numpy as np

from qtmjax.cycles.cycle import Cycle
from qtmjax.cycles.states import sampled
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy, as_noisy
from qtmjax.support.checks import InputError

FEWEST_SAMPLES = 2048  # in a period


def coherence(machine: Machine | Noisy, cycle: Cycle) -> float:
    """Return the relative entropy of coherence, averaged over the limit cycle, in nats.

    It is S(ρ_diagonal) - S(ρ), in the eigenbasis of the Hamiltonian at each moment.

    Args:
        machine: any quantum machine.
        cycle: one period of the control.

    Returns:
        The mean over time, by the trapezoidal rule on at least 2048 samples.

    Raises:
        InputError: if the machine's state is no density matrix, or the cycle does not fit it.

    Example:
        >>> swing = qtmjax.Cycle([0.0, 0.5], dt=10)
        >>> qtmjax.coherence(qtmjax.QubitFridge(), swing) > 0
        True
    """
    machine = as_noisy(machine).machine
    found = sampled(
        machine, cycle, -(-FEWEST_SAMPLES // len(cycle)) if isinstance(cycle, Cycle) else 1
    )
    values = found.properties(machine).get("coherence")
    if values is None:
        raise InputError(
            f"coherence needs a density matrix and a Hamiltonian, and {machine.name} has none"
        )
    return float(np.average((values[:, 1:] + values[:, :-1]).mean(1) / 2, weights=found.dt))
