"""The wall between a machine and the agent: scaled actions go in, and objectives come out.

Physical units end here. Behind the wall a power counts in k T_hot / dt, and an entropy production
in k / dt.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float

from qtmjax import compiling, precision, pytrees
from qtmjax.agent.space import Actions, ActionSpace
from qtmjax.agent.survey import Survey, survey
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy
from qtmjax.terms import Action, Terms

BLOCK = 32, 64  # steps and runs that a survey plays in one call, so that it compiles once
SCALE_DIGITS = 3  # of a measured p0 or sigma0; further ones would depend on the CPU's rounding


def action_space(terms: Terms) -> ActionSpace:
    return ActionSpace(terms.controls, terms.baths)


def units(terms: Terms) -> Any:
    """Return the physical power and entropy production that count as 1."""
    xp = jnp if isinstance(terms.dt, jax.core.Tracer) else np
    return xp.stack([1 / terms.beta_hot / terms.dt, 1 / terms.dt])


def start(device: Noisy, copies: int) -> Float[Array, "copies n"]:
    return jnp.tile(device.machine.initial_state(), (copies, 1))


def step(
    device: Noisy, states: Array, actions: Actions, key: Array, hold: int = 1
) -> tuple[Array, Array]:
    """Hold an action in many copies of the machine. Return their states and the mean (P, -Σ)."""
    action = Action(device.machine.control(actions.x), actions.bath)

    def advance(states: Array, keys: Array) -> tuple[Array, Array]:
        return jax.vmap(device.step)(states, action, keys)

    states, heat_flux = jax.lax.scan(advance, states, random.split(key, (hold, len(states))))
    return states, device.machine.objectives(heat_flux.mean(0)) / units(device.machine)


def run(
    device: Noisy, actions: Actions, key: Array, hold: int = 1, states: Array | None = None
) -> tuple[Array, Array]:
    """Play runs of fixed actions, by default from the initial state. Return states, objectives."""
    steps, copies = actions.bath.shape

    def advance(states: Array, inputs: tuple[Actions, Array]) -> tuple[Array, tuple[Array, Array]]:
        states, objectives = step(device, states, *inputs, hold)
        return states, (states, objectives)

    states = start(device, copies) if states is None else states
    return jax.lax.scan(advance, states, (actions, random.split(key, steps)))[1]


@functools.cache
def _block_player(platform: str) -> Any:
    def play(device: Noisy, states: Array, actions: Actions, block: Array, fresh: Array) -> tuple:
        states = jnp.where(fresh, start(device, len(states)), states)
        states, objectives = run(device, actions, random.key(block), states=states)
        return states[-1], objectives

    return compiling.jit(play, platform)


def surveyed(device: Noisy) -> tuple[Survey, int]:
    """Survey a machine that is in its own units. Also return the steps that this took."""
    device, blocks = pytrees.with_floats(device, np.float32), 0
    player = _block_player(jax.default_backend())

    def play(x: np.ndarray, bath: np.ndarray) -> np.ndarray:
        nonlocal blocks
        steps, runs = (
            np.arange(-(-n // size) * size).clip(max=n - 1).reshape(-1, size)
            for n, size in zip(bath.shape, BLOCK, strict=True)
        )
        readings = np.empty((*bath.shape, 2))
        for some in runs:
            states = np.zeros((len(some), device.machine.state_size), np.float32)
            for times in steps:
                at, blocks = np.ix_(times, some), blocks + 1
                actions: Any = Actions(x[at].astype(np.float32), bath[at].astype(np.int32))
                states, found = player(device, states, actions, blocks, times[0] == 0)
                states, wanted = np.asarray(states), len(bath) - times[0]
                readings[np.ix_(times[:wanted], some)] = np.asarray(found)[:wanted]
        return readings

    with precision.float32():
        return survey(play, action_space(device.machine)), blocks * BLOCK[0] * BLOCK[1]


def with_scales(machine: Machine, found: Survey | None = None) -> Machine:
    """Return the machine with p0 and sigma0, from a survey for those that were not given."""
    if machine.p0 is not None and machine.sigma0 is not None:
        return machine
    found = found or surveyed(Noisy(machine).in_own_units())[0]
    return with_measured_scales(machine, found.scales)


def with_measured_scales(machine: Machine, measured: np.ndarray) -> Machine:
    missing = missing_scales(machine, measured)
    return machine.replace(**missing) if missing else machine


def missing_scales(terms: Terms, measured: np.ndarray) -> dict[str, float]:
    """Round before the units return, so that the result does not depend on them."""
    rounded = np.array([float(f"{value:.{SCALE_DIGITS}g}") for value in measured]) * units(terms)
    named = zip(("p0", "sigma0"), rounded.tolist(), strict=True)
    return {name: value for name, value in named if getattr(terms, name) is None}
