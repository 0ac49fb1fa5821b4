"""The wall between a machine and the agent: scaled actions go in, and objectives come out.

Physical units end here. Behind the wall a power counts in the highest temperature over dt, and an
entropy production in k / dt.
"""

import dataclasses
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float

from qtmjax.machines.noisy import Noisy
from qtmjax.problem import MEANS, Action, action_space, natural_units
from qtmjax.steps.efficiency import Constraint
from qtmjax.support import pytrees
from qtmjax.surrogate.actions import Actions, assert_fit

Simulator = Noisy  # whoever is behind the wall may hand one to these functions, and no more


@dataclasses.dataclass(frozen=True)
class WithSupplies(Noisy):
    """Also reads what is supplied. With more than two baths, the objectives leave that open."""

    supplies: Any = None  # rows over the heat fluxes


pytrees.register(WithSupplies)


def for_efficiency(noisy: Noisy, least: np.ndarray) -> tuple[Noisy, Constraint]:
    """Return a simulator whose outputs tell the efficiency, and how they do."""
    machine, count = noisy.machine, noisy.machine.in_play
    if len(machine.baths) > MEANS:
        supplies = -np.eye(count + len(machine.supplies))[count:]
        noisy = WithSupplies(machine, noisy.flux, noisy.control, machine.supplies)
    else:
        units = natural_units(machine)
        to_heats = np.linalg.pinv(machine.objectives(np.eye(MEANS)) / units * units[0]).T
        supplies = np.pad(machine.supplies @ to_heats, ((0, 0), (0, count - MEANS)))
    constraint: Any = least, np.eye(supplies.shape[1])[0], supplies
    return noisy, Constraint(*constraint)


def step_needs(noisy: Noisy) -> tuple[float, float]:
    """Return roughly the microseconds and the bytes of one step in a batch."""
    return noisy.machine.step_cost, noisy.machine.step_bytes


def start(noisy: Noisy, copies: int) -> Float[Array, "copies n"]:
    return jnp.tile(noisy.machine.initial_state(), (copies, 1))


def step(
    noisy: Noisy, states: Array, actions: Actions, key: Array, hold: int = 1
) -> tuple[Array, Array]:
    """Hold an action in many copies of the machine. Return their states and mean objectives."""
    assert_fit(actions, action_space(noisy.machine))
    chex.assert_shape(states, (len(actions.bath), noisy.machine.state_size))
    action = Action(noisy.machine.control(actions.x), actions.bath)

    def advance(states: Array, noise: Array) -> tuple[Array, Array]:
        return jax.vmap(noisy._step_with)(states, action, noise)

    noise = random.normal(key, (hold * len(states) * noisy._draws,))  # one flat draw is fastest
    states, heat_flux = jax.lax.scan(advance, states, noise.reshape(hold, len(states), -1))
    units = natural_units(noisy.machine, noisy.machine.in_play)
    outputs = noisy.machine.objectives(heat_flux.mean(0)) / units
    if isinstance(noisy, WithSupplies):  # negative, so that more is better in every output
        supplied = (heat_flux.mean(0)[:, None, : len(noisy.machine.baths)] * noisy.supplies).sum(-1)
        outputs = jnp.hstack([outputs, -supplied / units[0]])
    return states, outputs


def run(
    noisy: Noisy, actions: Actions, key: Array, hold: int = 1, states: Array | None = None
) -> tuple[Array, Array]:
    """Play runs of fixed actions, by default from the initial state. Return states, objectives."""
    steps, copies = actions.bath.shape

    def advance(states: Array, inputs: tuple[Actions, Array]) -> tuple[Array, tuple[Array, Array]]:
        states, objectives = step(noisy, states, *inputs, hold)
        return states, (states, objectives)

    states = start(noisy, copies) if states is None else states
    return jax.lax.scan(advance, states, (actions, random.split(key, steps)))[1]
