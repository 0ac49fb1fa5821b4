"""The wall between a machine and the agent: scaled actions go in, and objectives come out."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import random
from jaxtyping import Array, Float

from qtmjax import precision, pytrees
from qtmjax.agent import measurement
from qtmjax.agent.space import Actions, ActionSpace
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy
from qtmjax.terms import Action, Terms


def action_space(terms: Terms) -> ActionSpace:
    return ActionSpace(terms.controls, terms.baths)


def start(device: Noisy, copies: int) -> Float[Array, "copies n"]:
    return jnp.tile(device.machine.initial_state(), (copies, 1))


def step(device: Noisy, states: Array, actions: Actions, key: Array) -> tuple[Array, Array]:
    """Advance many copies of the machine. Return their states and (P, -Σ) as measured."""
    action = Action(device.machine.control(actions.x), actions.bath)
    states, heat_flux = jax.vmap(device.step)(states, action, random.split(key, len(states)))
    return states, device.machine.objectives(heat_flux)


def run(device: Noisy, actions: Actions, key: Array) -> tuple[Array, Array]:
    """Play runs of fixed actions from the initial state. Return the states and the objectives."""
    steps, copies = actions.bath.shape

    def advance(states: Array, inputs: tuple[Actions, Array]) -> tuple[Array, tuple[Array, Array]]:
        states, objectives = step(device, states, *inputs)
        return states, (states, objectives)

    return jax.lax.scan(advance, start(device, copies), (actions, random.split(key, steps)))[1]


@jax.jit
def _measured_scales(device: Noisy) -> Array:
    waves = measurement.square_waves(action_space(device.machine))
    return measurement.scales_from(run(device, waves, random.key(0))[1])


def with_scales(machine: Machine) -> Machine:
    """Return the machine with p0 and sigma0, measuring those that were not given."""
    if machine.p0 is not None and machine.sigma0 is not None:
        return machine
    with precision.float32():
        measured = _measured_scales(pytrees.with_floats(Noisy(machine), np.float32))
    return machine.replace(**missing_scales(machine, measured))


def missing_scales(terms: Terms, measured: Array) -> dict[str, float]:
    rounded = {
        name: float(f"{value:.2g}")
        for name, value in zip(("p0", "sigma0"), measured.tolist(), strict=True)
    }
    return {name: value for name, value in rounded.items() if getattr(terms, name) is None}
