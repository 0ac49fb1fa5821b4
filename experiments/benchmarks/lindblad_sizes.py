"""What a `Lindblad` machine costs as it grows: a truncated oscillator with two jumps a bath."""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import qtmjax
from experiments import common
from qtmjax.api import bench
from qtmjax.training.estimates import duration

QUICK_STEPS = 266_240  # on the machine, for 13 weights


def ladder(levels: int) -> qtmjax.Lindblad:
    lower = np.diag(np.sqrt(np.arange(1.0, levels)), 1)

    def bath(beta: float) -> Callable:
        return lambda u: [0.5 * lower, 0.5 * jnp.exp(-beta * u / 2) * lower.T]

    return qtmjax.Lindblad(
        hamiltonian=lambda u: u * (lower.T @ lower), jumps={"hot": bath(1), "cold": bath(2)},
        mode="engine", switchable=True, beta_hot=1, beta_cold=2, u_min=0.5, u_max=1, dt=0.5,
    )  # fmt: skip


def rows() -> Iterator[list[object]]:
    cycle = qtmjax.Cycle(np.linspace(0.5, 1, 4), ["hot", "cold"] * 2)
    for levels in (2, 4, 8, 16, 24, 32):
        machine = ladder(levels)
        play = bench.stepper(machine, *bench.random_controls(machine, 2, 52), jax.devices()[0])
        steps = bench.rate(play, 2 * 52, repeats=3)["median"]
        scores = bench.rate(lambda m=machine: qtmjax.evaluate(m, cycle), 1, repeats=3)["median"]
        yield [levels, f"{steps:.2g}", duration(QUICK_STEPS / steps), f"{1 / scores:.2g} s"]


if __name__ == "__main__":
    common.set_up()
    header = "levels", "steps a second", "the steps of `quick`", "scoring a cycle of 4 steps"
    common.print_table(header, rows())
