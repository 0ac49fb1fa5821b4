"""An engine of two coupled qubits, with a control for each gap.

    qtmjax sweep experiments/machines/two_qubits.py:engine

The first qubit touches the hot bath and the second the cold one, both all the time. Heat crosses
between them only near resonance, so the engine works by moving the two gaps past each other.
"""

import jax
import numpy as np

import qtmjax

BETA_HOT, BETA_COLD = 0.4, 2.0
EXCHANGE = 0.15
RATE = 0.1

one, number, lower = np.eye(2), np.diag([0.0, 1.0]), np.array([[0.0, 1.0], [0.0, 0.0]])
flip = lower + lower.T
swap = np.kron(lower, lower.T) + np.kron(lower.T, lower)


def hamiltonian(u: jax.Array) -> jax.Array:
    return u[0] * np.kron(number, one) + u[1] * np.kron(one, number) + EXCHANGE * swap


engine = qtmjax.Lindblad(
    name="two-qubit-engine",
    hamiltonian=hamiltonian,
    jumps={
        "hot": qtmjax.thermal_jumps(hamiltonian, np.kron(flip, one), RATE, BETA_HOT),
        "cold": qtmjax.thermal_jumps(hamiltonian, np.kron(one, flip), RATE, BETA_COLD),
    },
    mode="engine",
    beta_hot=BETA_HOT,
    beta_cold=BETA_COLD,
    u_min=[1.0, 0.8],
    u_max=[3.0, 2.0],
    dt=1.5,
)
