"""Playing the survey on a machine, and the scales that it gives where the user gave none."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array

from qtmjax.machines import black_box
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy
from qtmjax.problem import MEANS, SCALES, Problem, action_space, natural_units, scales_of
from qtmjax.steps.limits import NO_LIMITS, Limits
from qtmjax.support import compiling, precision, pytrees
from qtmjax.surrogate.actions import Actions
from qtmjax.surrogate.survey import Survey, survey

BLOCK = 32, 64  # steps and runs that a survey plays in one call, so that it compiles once
SCALE_DIGITS = 3  # of a measured p0 or sigma0; further ones would depend on the CPU's rounding


@functools.cache
def block_player(platform: str) -> Any:
    def play(noisy: Noisy, states: Array, actions: Actions, block: Array, fresh: Array) -> tuple:
        states = jnp.where(fresh, black_box.start(noisy, len(states)), states)
        states, objectives = black_box.run(noisy, actions, random.key(block), states=states)
        return states[-1], objectives

    return compiling.jit(play, platform)


def surveyed(
    noisy: Noisy, limits: Limits = NO_LIMITS, device: jax.Device | None = None
) -> tuple[Survey, int]:
    """Survey a machine in its own units, by default on the CPU. Also return the steps taken."""
    device = device or precision.host()
    noisy, blocks = pytrees.with_floats(noisy, np.float32), 0
    player = block_player(device.platform)

    def play(x: np.ndarray, bath: np.ndarray) -> np.ndarray:
        nonlocal blocks
        steps, runs = (
            np.arange(-(-n // size) * size).clip(max=n - 1).reshape(-1, size)
            for n, size in zip(bath.shape, BLOCK, strict=True)
        )
        readings = np.empty((*bath.shape, noisy.machine.in_play))
        for some in runs:
            states = np.zeros((len(some), noisy.machine.state_size), np.float32)
            for times in steps:
                at, blocks = np.ix_(times, some), blocks + 1
                actions: Any = Actions(x[at].astype(np.float32), bath[at].astype(np.int32))
                states, found = player(noisy, states, actions, blocks, times[0] == 0)
                states, wanted = np.asarray(states), len(bath) - times[0]
                readings[np.ix_(times[:wanted], some)] = np.asarray(found)[:wanted]
        return readings

    with precision.float32(), jax.default_device(device):
        return survey(play, action_space(noisy.machine), limits), blocks * BLOCK[0] * BLOCK[1]


def with_scales(machine: Machine, found: Survey | None = None, *, counted: bool = False) -> Machine:
    """Return the machine with the scales in play, from a survey for those that were not given.

    `p0` and `sigma0` come from one that counts no fluctuations, so b does not change them.
    """
    for count in range(MEANS, MEANS + counted + 1):
        if np.isnan(scales_of(machine, count)).any():
            look = found
            if look is None or len(look.scales) != count:
                simulator = Noisy(machine).in_own_units(counted=count > MEANS)
                look = surveyed(simulator, Limits.of(machine))[0]
            machine = with_measured_scales(machine, look.scales)
    return machine


def with_measured_scales(machine: Machine, measured: np.ndarray) -> Machine:
    missing = missing_scales(machine, measured)
    return machine.replace(**missing) if missing else machine


def missing_scales(problem: Problem, measured: np.ndarray) -> dict[str, float]:
    """Round before the units return, so that the result does not depend on them."""
    rounded = np.array([float(f"{value:.{SCALE_DIGITS}g}") for value in measured])
    named = zip(SCALES, (rounded * natural_units(problem, len(measured))).tolist(), strict=False)
    return {name: value for name, value in named if getattr(problem, name) is None}
