"""The ceiling: a search with the true model and its derivatives. It never feeds the agent."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from qtmjax import compiling, precision, pytrees
from qtmjax.checks import InputError
from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.cycles.limit_cycle import step_maps
from qtmjax.machines.base import Machine
from qtmjax.periodic import search
from qtmjax.terms import Action

GRID_POINTS = {1: 2049, 2: 129}  # along each control
LARGEST_STATE = 63  # 8 levels
POPULATION = 256
CLIMB_STEPS = 50


@dataclasses.dataclass(frozen=True)
class Tabulated:
    """Exact step maps on a fine grid of the controls, interpolated in between.

    A step then costs the same whatever the machine, and needs no derivative of an exponential.
    """

    maps: Float[Array, "baths *grid rows columns"]

    def __call__(self, x: Array, bath: Array) -> Array:
        cells = self.maps.shape[1] - 1
        position = (x + 1) / 2 * cells
        cell = jnp.floor(position).clip(0, cells - 1)
        total = jnp.zeros(())
        for corner in map(np.array, itertools.product((0, 1), repeat=x.shape[-1])):
            share = jnp.where(corner, position - cell, 1 - position + cell).prod(-1)
            total += share[:, None, None] * self.maps[bath, *(cell.astype(int) + corner).T]
        return total


@dataclasses.dataclass(frozen=True)
class Direct:
    """The machine's own step maps, for more controls than a grid can cover."""

    machine: Machine

    def __call__(self, x: Array, bath: Array) -> Array:
        return jax.vmap(self.machine.step_map)(Action(self.machine.control(x), bath))


pytrees.register(Tabulated)
pytrees.register(Direct)


def require_small(machine: Machine) -> None:
    if machine.state_size > LARGEST_STATE:
        raise InputError("optimize composes dense step maps, and takes machines of up to 8 levels")


def model_of(machine: Machine) -> Tabulated | Direct:
    if machine.controls not in GRID_POINTS:
        return Direct(pytrees.with_floats(machine, np.float32))
    axis = np.linspace(-1, 1, GRID_POINTS[machine.controls])
    bath, *x = np.meshgrid(np.arange(machine.baths), *[axis] * machine.controls, indexing="ij")
    u = machine.control(np.stack(x, -1).reshape(bath.size, -1))
    blocks = step_maps(machine, u, bath.ravel(), np.full(bath.size, float(machine.dt)))
    maps = np.concatenate([block.astype(np.float32) for block in blocks])
    return Tabulated(maps.reshape(*bath.shape, *maps.shape[1:]))  # type: ignore[arg-type]


@functools.cache
def _generation(platform: str, baths: int) -> Any:
    def step(seed: Array, count: Array, *inputs: Any) -> search.Archive:
        return search.generation(
            jax.random.fold_in(jax.random.key(seed), count),
            *inputs,
            baths=baths,
            population=POPULATION,
            climb_steps=CLIMB_STEPS,
            newcomers=jnp.maximum(0.1, 1 - count / 3),
        )

    return compiling.jit(step, platform)


def search_model(
    machine: Machine, weights: Sequence[float], longest: int, seed: int, device: jax.Device
) -> Iterator[list[Cycle | None]]:
    """Yield the best cycle at each weight after every generation, without end."""
    # The model's outputs are the two heat fluxes, and the return is linear in them.
    flux, c = np.eye(2), np.array(weights)[:, None]
    power, entropy = (
        machine.power(*flux) / machine.p0,
        machine.entropy_production(*flux) / machine.sigma0,
    )
    mixes = (c * power - (1 - c) * entropy).astype(np.float32)
    with precision.float32():
        empty = search.empty_archive(len(weights), longest, machine.controls)
        archive, model = jax.device_put((jax.device_get(empty), model_of(machine)), device)
    generation = _generation(device.platform, machine.baths)
    for count in itertools.count():
        with precision.float32():
            archive = generation(np.uint32(seed), np.int32(count), archive, model, mixes)
            best = jax.device_get(_leaders(archive, mixes, 1))
        yield [from_candidate(machine, pytrees.pick(best, (i, 0))) for i in range(len(weights))]


_leaders = jax.jit(search.leaders, static_argnums=2)
