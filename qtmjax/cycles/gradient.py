"""The ceiling: a search with the true model and its derivatives. It never feeds the agent."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.machines.base import Machine
from qtmjax.machines.lindblad import table
from qtmjax.machines.lindblad.operators import sample_points
from qtmjax.machines.lindblad.table import Table
from qtmjax.machines.period import step_maps
from qtmjax.periodic import search
from qtmjax.periodic.limits import Limits
from qtmjax.support import compiling, precision, pytrees
from qtmjax.support.checks import InputError
from qtmjax.terms import FLUXES, OBJECTIVES, Action, prices, scales_of

CELLS = {1: 2048, 2: 128}  # along each control, of a table with straight lines between its nodes
MOST_TABLE_BYTES = 100e6
POPULATION = 256
CLIMB_STEPS = 50
COPIES = 4  # of the step maps of the whole population, which a gradient holds
LARGE_STATE, MOST_BYTES = 63, 4e9  # a search over a larger state may take no more memory


@dataclasses.dataclass(frozen=True)
class StepMaps:
    """The step maps of a machine in its own units, with heat fluxes of order 1."""

    source: Table | Machine
    flux_unit: Any

    def __call__(self, x: Array, bath: Array, period: Any = None) -> Array:
        if isinstance(self.source, Table):
            maps = jax.vmap(self.source)(x, bath)
        else:
            maps = jax.vmap(self.source.step_map)(Action(self.source.control(x), bath))
        is_flux = jnp.arange(maps.shape[1]) >= maps.shape[1] - 2
        return maps * jnp.where(is_flux, 1 / self.flux_unit, 1)[None, :, None]


pytrees.register(StepMaps)


def require_small(machine: Machine, longest: int) -> None:
    size = machine.in_own_units().state_size
    needed = COPIES * POPULATION * longest * (size + 2) * (size + 1) * 4
    if size > LARGE_STATE and needed > MOST_BYTES:
        raise InputError(
            f"optimize composes dense step maps, and for the {size} numbers of this state "
            f"it would need about {needed / 1e9:.3g} GB; lower longest_period, or use sweep"
        )


def model_of(machine: Machine) -> StepMaps:
    """Return the maps in the form that is cheapest to look up and to differentiate."""
    own = machine.in_own_units()

    def maps(x: np.ndarray) -> np.ndarray:
        u, bath = own.control(np.repeat(x, own.baths, 0)), np.tile(np.arange(own.baths), len(x))
        found = np.concatenate([block.astype(np.float32) for block in step_maps(own, u, bath)])
        return found.reshape(len(x), own.baths, *found.shape[1:])

    samples = maps(sample_points(own.controls))
    cells = CELLS.get(own.controls, 0)
    fits = 0 < cells**own.controls * samples[0].nbytes <= MOST_TABLE_BYTES
    source = table.linear(maps, own.controls, cells) if fits else own
    return pytrees.with_floats(
        StepMaps(source, np.abs(samples[..., -2:, :]).max() or 1), np.float32
    )


@functools.cache
def _generation(platform: str, baths: int) -> Any:
    def step(seed: Array, count: Array, limits: Limits, *inputs: Any) -> search.Archive:
        return search.generation(
            jax.random.fold_in(jax.random.key(seed), count),
            *inputs,
            baths=baths,
            population=POPULATION,
            climb_steps=CLIMB_STEPS,
            newcomers=jnp.maximum(0.1, 1 - count / 3),
            limits=limits,
        )

    return compiling.jit(step, platform)


def search_model(
    machine: Machine, weights: Sequence[float], longest: int, seed: int, device: jax.Device
) -> Iterator[list[Cycle | None]]:
    """Yield the best cycle at each weight after every generation, without end."""
    # The model's outputs are the two heat fluxes, and the return is linear in them.
    by_flux = np.array([each.value(machine, *np.eye(FLUXES)) for each in OBJECTIVES[:FLUXES]])
    mixes = (prices(np.array(weights))[..., None] * (by_flux / scales_of(machine)[:, None])).sum(1)
    mixes = (mixes / np.abs(mixes).sum(1, keepdims=True)).astype(np.float32)
    with precision.float32():
        empty = search.empty_archive(len(weights), longest, machine.controls, FLUXES)
        archive, model = jax.device_put((jax.device_get(empty), model_of(machine)), device)
    generation = _generation(device.platform, machine.baths)
    limits = pytrees.with_floats(Limits.of(machine), np.float32)
    for count in itertools.count():
        with precision.float32():
            archive = generation(np.uint32(seed), np.int32(count), limits, archive, model, mixes)
            best = jax.device_get(_leaders(archive, mixes, 1))
        yield [from_candidate(machine, pytrees.pick(best, (i, 0))) for i in range(len(weights))]


_leaders = jax.jit(search.leaders, static_argnums=2)
