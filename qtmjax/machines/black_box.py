"""The wall between a machine and the agent: scaled actions go in, and objectives come out.

Physical units end here. Behind the wall a power counts in the highest temperature over dt, and an
entropy production in k / dt.
"""

import chex
import jax
import jax.numpy as jnp
from jax import random
from jaxtyping import Array, Float

from qtmjax.machines.noisy import Noisy
from qtmjax.problem import Action, action_space, natural_units
from qtmjax.surrogate.actions import Actions, assert_fit

Simulator = Noisy  # whoever is behind the wall may hand one to these functions, and no more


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
    return states, noisy.machine.objectives(heat_flux.mean(0)) / units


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
