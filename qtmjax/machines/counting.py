"""Counting the heat that makes up the power: all heats in an engine, and else the target's.

An engine's own energy is bounded, so in the long run its work fluctuates as that sum does.
The past enters the variance of the count only through its covariance with the state, which moves
as a small change of the state does. Each stretch of time adds its own `Noise` to both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qtmjax.machines.period import BLOCK, Period
from qtmjax.problem import Action
from qtmjax.support import precision, pytrees
from qtmjax.support.checks import InputError


class NoVarianceError(InputError):
    """The power has no variance, for the reason that is the message."""


class Noise(NamedTuple):
    """How the heat counted over some time fluctuates. Both are quadratic in the state before it."""

    covariance: Any  # with each observable whose mean is a number of the state, at the end
    variance: Any


class CountedPeriod(NamedTuple):
    period: Period  # whose one output is the heat counted in it
    noise: Callable[[np.ndarray], Noise]  # of that heat, from a state in the period's numbers


@jax.jit
def _block_of_steps(machine: Any, carry: tuple, steps: tuple, count: int) -> tuple:
    def advance(i: jax.Array, carry: tuple) -> tuple:
        state, covariance, variance = carry
        u, bath, dt = pytrees.pick(steps, i)
        state, covariance, _, growth = machine.counted_step(state, covariance, Action(u, bath), dt)
        return state, covariance, variance + growth

    return jax.lax.fori_loop(0, count, advance, carry)


def noise_of_steps(
    machine: Any, state: np.ndarray, u: np.ndarray, bath: np.ndarray, dt: np.ndarray
) -> Noise:
    """Follow a machine's `counted_step` from this state, in float64 on the host."""
    machine = pytrees.with_floats(machine, np.float64)
    u = u.reshape(len(u), *machine.control_shape)
    with precision.host_float64():
        carry = jnp.asarray(state), jnp.zeros(len(state)), jnp.zeros(())
        for first in range(0, len(u), BLOCK):
            steps = pytrees.pick(
                (u, bath, dt), np.arange(first, first + BLOCK).clip(max=len(u) - 1)
            )
            carry = _block_of_steps(machine, carry, steps, min(BLOCK, len(u) - first))
    return Noise(*jax.device_get(carry[1:]))
