"""Reading the checkpoints, learners and agents that format 1 wrote."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from qtmjax.agent.memory import Memory
from qtmjax.files.arrays import Arrays
from qtmjax.machines.base import Machine
from qtmjax.runtime.trainer import Trainer
from qtmjax.terms import natural_units
from qtmjax.training.programme import PARTS, Leg
from qtmjax.training.settings import Settings

# With these, today's programme is that of format 1, stage by stage.
NOTHING_NEW = {"training": {"trials": 1, "budget": 1}, "filter": {"refit": 0}}

# The presets' values in format 1, where they have changed since.
FORMER_DEFAULTS = {
    "training.steps": 18_000,
    "training.roaming": 0.25,
    "training.chunk": 500,
    "agent.lean": 0.1,
    "agent.batch": 256,
    "schedule.control_entropy_start": 0.2,
    "schedule.control_entropy_end": -4.0,
}
FORMER_PRESETS: dict[str, dict[str, Any]] = {
    "quick": FORMER_DEFAULTS,
    "standard": FORMER_DEFAULTS | {"training.steps": 36_000, "refinement.rounds": 5},
    "state": {
        **FORMER_DEFAULTS,
        "agent.twins": 2,
        "agent.discount": 0.99,
        "agent.polyak": 0.98,
        "agent.learning_rate": 2e-3,
        "agent.bath_temperature_floor": 0.02,
        "schedule.control_entropy_decay": 0.3,
        "schedule.bath_entropy_decay": 0.3,
    },
}

IN_PHYSICAL_UNITS = (
    "latest/objectives", "tape/objectives", "fit/filter/spread", "memory/filter/spread",
    "memory/units", "memory/scales", "world/running_mean",
)  # fmt: skip


def is_format_1(notes: dict[str, Any]) -> bool:
    return "legs" not in notes


def without_newer_settings(request: dict[str, Any], stored: dict[str, Any]) -> dict[str, Any]:
    """Return a request with only the `stored` settings, and those that the user gave."""
    settings = {
        table: {
            name: value
            for name, value in values.items()
            if name in stored.get(table, values) or f"{table}.{name}" in request["given"]
        }
        for table, values in request["settings"].items()
    }
    return request | {"settings": settings}


def as_format_1_asked(request: dict[str, Any]) -> dict[str, Any]:
    """Return a request as format 1 would have recorded it."""
    former = FORMER_PRESETS.get(request["preset"], {})
    former = {name: value for name, value in former.items() if name not in request["given"]}
    settings = {
        table: {name: former.get(f"{table}.{name}", value) for name, value in values.items()}
        for table, values in request["settings"].items()
    }
    return {name: request[name] for name in request.keys() - {"given"}} | {"settings": settings}


def restore(
    trainer: Trainer,
    notes: dict[str, Any],
    arrays: Arrays,
    stored_settings: dict[str, Any],
    machines: Sequence[Any],
) -> None:
    """Go on from a state of format 1. There is a machine, or at least its terms, for each task."""
    settings = Settings().updated(stored_settings).updated(NOTHING_NEW)
    trainer.start_over([Leg(part, settings) for part in PARTS])
    (plan, fresh), arrays = trainer.snapshot(), dict(arrays)

    def by_task(values: Any, name: str) -> np.ndarray:
        return np.expand_dims(np.array(values), tuple(range(1, arrays[name].ndim - 1)))

    units = [natural_units(each) for each in machines]
    for name in arrays.keys() & {f"run/{name}" for name in IN_PHYSICAL_UNITS}:
        arrays[name] = (arrays[name] / by_task(units, name)).astype(np.float32)
    if settings.agent.memory != "state":
        arrays.pop("run/world/hidden", None)  # its coordinates have changed, so it starts again
    else:
        state_ratios = list(map(state_ratio, machines))
        for name in ("run/world/hidden", "run/world/ring/states", "run/memory/centre"):
            arrays[name] = (arrays[name] * by_task(state_ratios, name)).astype(np.float32)
        matrix = arrays["run/memory/matrix"] / np.array(state_ratios)[..., None]
        arrays["run/memory/matrix"] = matrix.astype(np.float32)
    for old, new in (("memory/", "kept/memory/"), ("learned/average_policy/", "kept/policy/")):
        for name in [name for name in arrays if name.startswith(f"run/{old}")]:
            arrays[name.replace(old, new, 1)] = arrays[name]
    trainer.restore(plan | notes, fresh | arrays)


def agent_arrays(arrays: Arrays, tasks: int, baths: int) -> Arrays:
    """Add what an agent's memory has gained since, with values that change nothing."""
    later = {"tolerance": (tasks,), "filter/audible": (tasks, baths)}
    return {f"agent/memory/{n}": np.ones(shape, np.float32) for n, shape in later.items()} | arrays


def state_ratio(machine: Machine) -> np.ndarray:
    """Return the factors that take a state in the user's units to the machine's own."""
    return machine.in_own_units(whole_state=True).state_units / machine.state_units


def in_own_state(memory: Memory, ratio: np.ndarray) -> Memory:
    """Convert a memory of the state in the user's units, as format 1 has it."""
    centre, matrix = memory.centre * ratio, memory.matrix / ratio[:, None]
    return memory._replace(centre=centre.astype(np.float32), matrix=matrix.astype(np.float32))
