"""An engine whose working medium is an Ising chain, driven by its transverse field.

    qtmjax sweep experiments/machines/spin_chain.py:chain --set machine.spins=4

H = -coupling Σ Z Z - u Σ X. The chain is open, and touches one bath at a time with its first spin.
Its baths are secular, so that the heat depends on few numbers and long chains stay quick.
"""

import numpy as np

import qtmjax

BETA_HOT, BETA_COLD = 0.3, 1.5
RATE = 0.5

X, Z = np.array([[0.0, 1], [1, 0]]), np.diag([1.0, -1])


def chain(spins: int = 3, coupling: float = 0.3) -> qtmjax.Lindblad:
    def at(site: int, operator: np.ndarray) -> np.ndarray:
        return np.kron(np.kron(np.eye(2**site), operator), np.eye(2 ** (spins - 1 - site)))

    bonds = sum(at(i, Z) @ at(i + 1, Z) for i in range(spins - 1))
    field = sum(at(i, X) for i in range(spins))

    def hamiltonian(u: float) -> np.ndarray:
        return -coupling * bonds - u * field

    return qtmjax.Lindblad(
        name=f"chain-of-{spins}",
        hamiltonian=hamiltonian,
        jumps={
            "hot": qtmjax.thermal_jumps(hamiltonian, at(0, Z), RATE, BETA_HOT, secular=True),
            "cold": qtmjax.thermal_jumps(hamiltonian, at(0, Z), RATE, BETA_COLD, secular=True),
        },
        mode="engine",
        switchable=True,
        beta_hot=BETA_HOT,
        beta_cold=BETA_COLD,
        u_min=0.6,
        u_max=2.0,
        dt=0.5,
        p0=0.04,
        sigma0=0.06,
    )
