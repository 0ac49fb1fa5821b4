"""The ceiling: a search with the true model and its derivatives. It never feeds the agent."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.cycles.step_maps import in_own_units, model_of
from qtmjax.machines.base import Machine
from qtmjax.periodic import search
from qtmjax.periodic.limits import Limits
from qtmjax.problem import MEANS, prices, scales_of
from qtmjax.support import compiling, precision, pytrees
from qtmjax.support.checks import InputError

POPULATION = 256
ASCENT_STEPS = 50
COPIES = 4  # of the step maps of the whole population, which a gradient holds
COUNTED_COPIES = 12  # with the maps of the covariance, and the moments
LARGE_STATE, MOST_BYTES = 63, 4e9  # a search over a larger state may take no more memory


def require_small(machine: Machine, longest: int, counted: bool = False) -> None:
    size = in_own_units(machine, counted).state_size
    entries = (size + len(machine.baths)) * (size + 1)
    needed = (COUNTED_COPIES if counted else COPIES) * POPULATION * longest * entries * 4
    if size > LARGE_STATE and needed > MOST_BYTES:
        raise InputError(
            f"optimize composes dense step maps, and for the {size} numbers of this state "
            f"it would need about {needed / 1e9:.3g} GB; lower longest_period, or use sweep"
        )


@functools.cache
def _generation(platform: str, contacts: int) -> Any:
    def step(seed: Array, count: Array, limits: Limits, *inputs: Any) -> search.Archive:
        return search.generation(
            jax.random.fold_in(jax.random.key(seed), count),
            *inputs,
            contacts=contacts,
            population=POPULATION,
            ascent_steps=ASCENT_STEPS,
            immigrants=jnp.maximum(0.1, 1 - count / 3),
            limits=limits,
        )

    return compiling.jit(step, platform)


def search_model(
    machine: Machine,
    pairs: Sequence[tuple[float, float]],
    longest: int,
    seed: int,
    device: jax.Device,
) -> Iterator[list[Cycle | None]]:
    """Yield the best cycle at each (c, b) after every generation, without end."""
    c, b = np.transpose(pairs)
    priced = prices(c, b if b.any() else None)
    count = priced.shape[1]
    with precision.float32():
        model = model_of(machine, counted=count > MEANS)
        # The model's outputs are the readings, and the return is linear in them.
        units = model.units / float(machine.dt) ** (
            np.arange(len(model.units)) >= len(machine.baths)
        )
        by_output = machine.objectives(np.diag(units)).T
        mixes = priced @ (by_output / scales_of(machine, count)[:, None])
        mixes = (mixes / np.abs(mixes).sum(1, keepdims=True)).astype(np.float32)
        empty = search.empty_archive(len(pairs), longest, machine.controls, len(units))
        archive, model = jax.device_put((jax.device_get(empty), model), device)
    generation = _generation(device.platform, machine.contacts)
    limits = pytrees.with_floats(Limits.of(machine), np.float32)
    for count in itertools.count():
        with precision.float32():
            archive = generation(np.uint32(seed), np.int32(count), limits, archive, model, mixes)
            best = jax.device_get(_leaders(archive, mixes, 1))
        yield [from_candidate(machine, pytrees.pick(best, (i, 0))) for i in range(len(pairs))]


_leaders = jax.jit(search.leaders, static_argnums=2)
