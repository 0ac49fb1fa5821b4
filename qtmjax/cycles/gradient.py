"""The ceiling: a search with the true model and its derivatives. It never feeds the agent."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.cycles.step_maps import in_own_units, model_of
from qtmjax.machines.base import Machine
from qtmjax.preferences import Preferences
from qtmjax.problem import MEANS, prices, scales_of
from qtmjax.steps import search, weights
from qtmjax.steps.efficiency import Constraint
from qtmjax.steps.limits import Limits
from qtmjax.support import compiling, precision, pytrees
from qtmjax.support.checks import InputError

POPULATION, SMALLEST_POPULATION = 256, 32
USUAL_STATE = 12  # numbers; beyond it, the population falls as the cost of a step's map grows
ASCENT_STEPS = 50
COPIES = 4  # of the step maps of the whole population, which a gradient holds
COUNTED_COPIES = 12  # with the maps of the covariance, and the moments
LARGE_STATE, MOST_BYTES = 63, 4e9  # a search over a larger state may take no more memory
LEADERS = 3  # periods at each weight that float32 may have ranked wrongly


def population(size: int) -> int:
    """Return that of a search over a state of so many numbers."""
    return min(POPULATION, max(SMALLEST_POPULATION, int(POPULATION * (USUAL_STATE / size) ** 2)))


def bytes_needed(machine: Machine, longest: int, counted: bool) -> float:
    size = in_own_units(machine, counted).state_size
    entries = (size + len(machine.baths)) * (size + 1)
    return (COUNTED_COPIES if counted else COPIES) * population(size) * longest * entries * 4


def require_small(machine: Machine, longest: int, counted: bool = False) -> None:
    size, needed = (
        in_own_units(machine, counted).state_size,
        bytes_needed(machine, longest, counted),
    )
    if size > LARGE_STATE and needed > MOST_BYTES:
        raise InputError(
            f"optimize composes dense step maps, and for the {size} numbers of this state "
            f"it would need about {needed / 1e9:.3g} GB; lower longest_period, or use sweep"
        )


@functools.cache
def _generation(platform: str, contacts: int, population: int) -> Any:
    def step(
        seed: Array, count: Array, limits: Limits, constraint: Constraint | None, *inputs: Any
    ) -> search.Archive:
        return search.generation(
            jax.random.fold_in(jax.random.key(seed), count),
            *inputs,
            contacts=contacts,
            population=population,
            ascent_steps=ASCENT_STEPS,
            immigrants=jnp.maximum(0.1, 1 - count / 3),
            limits=limits,
            constraint=constraint,
        )

    return compiling.jit(step, platform)


_rescored = jax.jit(search.rescored, static_argnums=(2, 3))
_reassigned, _merits = jax.jit(search.reassigned), jax.jit(search.merits)


class Search:
    """The archive of one machine, which has its scales. The weights may move as it goes."""

    def __init__(
        self, machine: Machine, asked: Preferences, longest: int, seed: int, device: jax.Device
    ) -> None:
        self.machine, self.asked, self.seed, self.device = machine, asked, seed, device
        self.population = population(in_own_units(machine, asked.counted).state_size)
        self.generations, count = 0, MEANS + asked.counted
        with precision.float32(), jax.default_device(device):
            model = model_of(machine, asked.counted)
            empty = search.empty_archive(
                len(asked.listed()), longest, machine.controls, len(model.units)
            )
        self.archive, self.model = jax.device_get(empty), jax.device_put(model, device)
        # The model's outputs are the readings, and the objectives are linear in them.
        is_variance = np.arange(len(model.units)) >= len(machine.baths)
        units = model.units / float(machine.dt) ** (2 + is_variance)
        self._objectives = machine.objectives(np.diag(units)) / scales_of(machine, count)
        self._known = np.zeros((0, len(units)))  # the outputs of all that the archive has held

    @property
    def longest(self) -> int:
        return self.archive.outputs.shape[1]

    @property
    def _constraint(self) -> Constraint:
        least = np.array([each.least_efficiency for each in self.asked.listed()])
        heats = np.eye(len(self.machine.baths), len(self._objectives))
        rows = self.machine.power(*heats), self.machine.supplies @ heats
        return pytrees.with_floats(Constraint(least, *rows), np.float32)  # type: ignore[arg-type]

    def _ranking(self) -> tuple[Any, Constraint | None]:
        c, b, _ = np.transpose(self.asked.listed())
        mixes = prices(c, b if self.asked.counted else None) @ self._objectives.T
        mixes = (mixes / np.abs(mixes).sum(1, keepdims=True)).astype(np.float32)
        return mixes, self._constraint if self.asked.adaptive else None

    def _on_device(self, function: Any, *arguments: Any) -> Any:
        with precision.float32(), jax.default_device(self.device):
            return jax.device_get(function(*arguments))

    def merits(self) -> np.ndarray:
        """Return how the best cycle of each period ranks, with a row for each preference."""
        return self._on_device(_merits, self.archive.outputs, *self._ranking())

    def advance(self) -> None:
        """Breed one generation."""
        limits = pytrees.with_floats(Limits.of(self.machine), np.float32)
        mixes, constraint = self._ranking()
        self.archive = self._on_device(
            _generation(self.device.platform, self.machine.contacts, self.population),
            *(np.uint32(self.seed), np.int32(self.generations), limits, constraint),
            *(self.archive, self.model, mixes),
        )
        self.generations += 1

    def start_from(self, other: "Search") -> None:
        """Take over the cycles that were found for a machine with other parameters."""
        self.lengthen(other.longest)
        rescore = _rescored, other.archive, self.model, search.EVERYWHERE, self.population
        self.archive = self._on_device(_reassigned, self._on_device(*rescore), *self._ranking())

    def lengthen(self, longest: int) -> None:
        count, _, outputs = self.archive.outputs.shape
        empty = self._on_device(
            search.empty_archive, count, longest, self.machine.controls, outputs
        )
        self.archive = pytrees.pasted(self.archive, empty)

    def move_weights(self, *, final: bool) -> None:
        """Spread them along the front that is known, as trials or for good."""
        held = self.archive.outputs.reshape(-1, len(self._objectives))
        self._known = np.vstack([self._known, held[(held > search.UNSETTLED).all(1)]])
        power, minus_entropy = (self._known @ self._objectives).T[:MEANS]
        if front := weights.hull(power, -minus_entropy, self._constraint.efficiency(self._known)):
            count = len(self.asked.weights)
            c = (
                weights.even(front, count)
                if final
                else weights.trials(front, count, self.generations)
            )
            fillers = tuple((final * weights.fillers(front)).tolist())
            self.asked = dataclasses.replace(self.asked, weights=tuple(c.tolist()), fillers=fillers)
            self.archive = self._on_device(_reassigned, self.archive, *self._ranking())

    def shortlists(self) -> list[list[Cycle]]:
        """Return the best few cycles at each preference, and the best of ever shorter periods."""
        lists = []
        for row, merits in enumerate(self.merits()):
            places = list(np.argsort(-merits)[:LEADERS])
            shortest = places[0] + 1
            while shorter := int(search.ABOUT_HALF * shortest):
                places.append(merits[:shorter].argmax())
                shortest = places[-1] + 1
            settles = (self.archive.outputs[row] > search.UNSETTLED).all(1)
            kept = (pytrees.pick(self.archive.cycles, (row, i)) for i in places if settles[i])
            cycles = (from_candidate(self.machine, candidate) for candidate in kept)
            lists.append(list(filter(None, dict.fromkeys(cycles))))
        return lists
