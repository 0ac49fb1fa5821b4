"""A trained agent, kept with its results."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from qtmjax import checks, precision, pytrees
from qtmjax.agent.filter import Filter
from qtmjax.agent.memory import Memory
from qtmjax.agent.networks import FilterMaps
from qtmjax.checks import InputError
from qtmjax.cycles.cycle import Cycle, from_candidate
from qtmjax.files import arrays
from qtmjax.machines.base import Machine
from qtmjax.machines.noisy import Noisy
from qtmjax.terms import Terms, terms_from
from qtmjax.training import cycle_stages, migration
from qtmjax.training.run import Task
from qtmjax.training.settings import Settings

_periods_of_policy = jax.jit(cycle_stages.periods_of_policy, static_argnums=4)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Agent:
    """The best policies of a sweep and their memories, one row for each run."""

    settings: Settings
    terms: Terms
    seeds: list[int]
    weights: list[list[float]]
    memory: Memory
    policy: Any
    sees_physical_state: bool = (
        False  # as in format 1, and not the state in the machine's own units
    )

    def cycle(self, c: float, seed: int | None = None, machine: Machine | None = None) -> Cycle:
        """Return a period of the deterministic policy at weight `c`, trained on or not.

        Nothing is measured: the agent's own filter picks the period. Only an agent that is shown
        the state needs the `machine`.
        """
        c = checks.number("the weight c", c, least=0, most=1)
        seed = self.seeds[0] if seed is None else seed
        if seed not in self.seeds:
            raise InputError(
                f"there is no agent with seed {seed}; the seeds are {sorted(set(self.seeds))}"
            )
        rows = [row for row, each in enumerate(self.seeds) if each == seed]
        if not self.settings.agent.shared:
            rows = [row for row in rows if np.isclose(self.weights[row][0], c)]
            if not rows:
                raise InputError(f"each weight had an agent of its own, and none had c = {c:g}")
        if self.settings.agent.memory == "state" and machine is None:
            raise InputError("this agent is shown the state: give the machine too")
        memory, policy = pytrees.pick((self.memory, self.policy), rows[0])
        device = None
        if machine is not None and self.settings.agent.memory == "state":
            device = Noisy(machine).in_own_units(whole_state=True)
            if self.sees_physical_state:
                memory = migration.in_own_state(memory, migration.state_ratio(machine))
        task = Task.of(self.terms, [c], seed, device=device).in_float32()
        settings = pytrees.with_floats(self.settings, np.float32)
        with precision.float32():
            best = jax.device_get(_periods_of_policy(task, settings, memory, policy, 1))
        cycle = from_candidate(self.terms, pytrees.pick(best, (0, 0)), self.settings.measuring.hold)
        if cycle is None:
            raise InputError(f"the agent with seed {seed} diverged in training")
        return cycle

    def __repr__(self) -> str:
        return f"Agent(memory={self.settings.agent.memory!r}, seeds={sorted(set(self.seeds))})"


def save(agent: Agent, path: Path) -> None:
    notes = {"settings": dataclasses.asdict(agent.settings), **agent.terms.as_dict()}
    notes |= {"seeds": agent.seeds, "weights": agent.weights}
    notes |= {"sees_physical_state": agent.sees_physical_state}
    arrays.save(
        path, notes, arrays.flattened({"memory": agent.memory, "policy": agent.policy}, "agent")
    )


def load(path: Path) -> Agent:
    notes, stored = arrays.load(path)
    settings = Settings().updated(notes["settings"])
    terms = terms_from(notes["mode"], notes["switchable"], notes["parameters"])
    tree = arrays.nested(stored)["agent"]
    rows = len(notes["seeds"])
    memory = {"filter": None, "tolerance": np.ones(rows, np.float32)} | tree["memory"]
    if memory["filter"]:
        network = FilterMaps(settings.filter.size, settings.filter.width)
        parts = {"audible": np.ones((rows, terms.baths), np.float32)} | memory["filter"]
        memory["filter"] = Filter(network, terms.baths, **parts)
    labels, physical = (notes["seeds"], notes["weights"]), notes.get("sees_physical_state", True)
    return Agent(settings, terms, *labels, Memory(**memory), tree["policy"], physical)
