"""What a `Lindblad` machine costs as it grows: a truncated oscillator, and a chain of spins."""

import functools
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import qtmjax
from experiments import common
from qtmjax.api import bench
from qtmjax.machines.base import Machine

ENVIRONMENTS = 52
SLOWEST_TIMED = 20_000  # microseconds a step, by the machine's own estimate


def ladder(levels: int) -> qtmjax.Lindblad:
    lower = np.diag(np.sqrt(np.arange(1.0, levels)), 1)

    def bath(beta: float) -> Callable:
        return lambda u: [0.5 * lower, 0.5 * jnp.exp(-beta * u / 2) * lower.T]

    return qtmjax.Lindblad(
        hamiltonian=lambda u: u * (lower.T @ lower), jumps={"hot": bath(1), "cold": bath(2)},
        mode="engine", switchable=True, beta_hot=1, beta_cold=2, u_min=0.5, u_max=1, dt=0.5,
    )  # fmt: skip


def chain(spins: int) -> qtmjax.Lindblad:
    """Return an Ising chain in a transverse field, whose first spin touches the baths."""

    def on(site: int, pauli: list[list[int]]) -> np.ndarray:
        return functools.reduce(np.kron, [pauli if i == site else np.eye(2) for i in range(spins)])

    z = [on(site, [[1, 0], [0, -1]]) for site in range(spins)]
    field = sum(on(site, [[0, 1], [1, 0]]) for site in range(spins))
    hamiltonian = [-0.4 * sum(map(np.matmul, z, z[1:])), [-field, lambda u: u]]
    hot, cold = (qtmjax.thermal_jumps(hamiltonian, z[0], 0.4, beta) for beta in (0.5, 2))
    return qtmjax.Lindblad(
        hamiltonian=hamiltonian, jumps={"hot": hot, "cold": cold},
        mode="engine", switchable=True, beta_hot=0.5, beta_cold=2, u_min=0.5, u_max=1.5, dt=0.5,
    )  # fmt: skip


def steps_a_second(machine: Machine) -> str:
    if machine.step_cost > SLOWEST_TIMED:
        return "not timed"
    steps = max(1, round(2000 / machine.step_cost))
    controls = bench.random_controls(machine, steps, ENVIRONMENTS)
    play = bench.stepper(machine, *controls, jax.devices()[0])
    rate = bench.rate(play, steps * ENVIRONMENTS, repeats=3)["median"]
    return f"{float(f'{rate:.2g}'):,.0f}"


def rows() -> Iterator[list[object]]:
    cycle = qtmjax.Cycle(np.linspace(0.5, 1, 4), ["hot", "cold"] * 2)
    for make, size in [(ladder, n) for n in (2, 4, 8, 16, 32)] + [(chain, n) for n in (3, 4, 5)]:
        machine, start = make(size), time.perf_counter()
        own = machine.in_own_units()
        building = time.perf_counter() - start
        scores = bench.rate(lambda m=machine: qtmjax.evaluate(m, cycle), 1, repeats=3)["median"]
        sizes = [make.__name__, machine.levels, own.state_size, f"{building:.1f} s"]
        yield [*sizes, steps_a_second(own), steps_a_second(machine), f"{1 / scores:.2g} s"]


if __name__ == "__main__":
    common.set_up()
    steps = "steps a second by the table", "and without"
    header = "machine", "levels", "numbers kept", "building", *steps, "scoring 4 steps"
    common.print_table(header, rows())
