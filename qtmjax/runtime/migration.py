"""Reading the checkpoints, learners and agents of earlier formats."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from qtmjax.agent.observer import Observer
from qtmjax.files.arrays import Arrays
from qtmjax.machines.base import Machine
from qtmjax.pipeline.phases import PHASES, Phase
from qtmjax.pipeline.settings import Settings, entries
from qtmjax.problem import natural_units
from qtmjax.runtime.trainer import Trainer

# With these, today's stages are those of format 1, one by one.
NOTHING_NEW = {"training.evaluations": 1, "training.budget": 1, "surrogate.refit": 0}

IN_PHYSICAL_UNITS = (
    "latest/objectives", "tape/objectives", "fit/filter/spread", "memory/filter/spread",
    "memory/units", "memory/scales", "world/running_mean",
)  # fmt: skip

# What older files call a setting or its value, and its name today.
SETTINGS = {
    "training.rehearse": "training.on_surrogate",
    "training.roaming": "training.exploring_share",
    "training.trials": "training.evaluations",
    "agent.memory": "agent.observation",
    "agent.rivals": "agent.sampled_actions",
    "agent.slope_weight": "agent.gradient_weight",
    "measuring.tries": "measuring.candidates",
    "measuring.plays": "measuring.repeats",
    "refinement.climb_steps": "refinement.ascent_steps",
    "refinement.newcomers": "refinement.immigrants",
}
CHOICES = {"filter": "latent", "lookahead": "model-based"}
RETIRED = ("training.restarts", "agent.relabel", "agent.lean")


def renamed(notes: dict[str, Any]) -> dict[str, Any]:
    """Return the notes of any stored file with today's names. Every reader calls this first."""

    def part(name: str, value: Any) -> Any:
        match name, value:
            case "settings" | "asked" | "unsized", {"training": dict()}:
                return _tables(value)
            case "given", list():
                return [_setting(entry) for entry in value]
            case "phases", list():
                return [[phase, _tables(tables), reason] for phase, tables, reason in value]
            case "legs", list():
                return [renamed(leg) for leg in value]
            case "request" | "learner", dict():
                return renamed(value)
            case "wiring", dict():
                return {"outliers" if key == "wild" else key: v for key, v in value.items()}
        return value

    return {name: part(name, value) for name, value in notes.items()}


def _setting(entry: str) -> str:
    return SETTINGS.get(entry, entry.replace("filter.", "surrogate."))


def _tables(stored: dict[str, Any]) -> dict[str, dict[str, Any]]:
    tables: dict[str, dict[str, Any]] = {}
    for entry, value in entries(stored).items():
        if entry not in RETIRED:
            table, name = _setting(entry).split(".")
            today = CHOICES.get(value, value) if isinstance(value, str) else value
            tables.setdefault(table, {})[name] = today
    return tables


def restore(
    trainer: Trainer, notes: dict[str, Any], arrays: Arrays, machines: Sequence[Any]
) -> None:
    """Go on from a state of any format. There is a machine, or its problem, for each task."""
    if "phases" in notes:
        return trainer.restore(notes, arrays)
    if "legs" in notes:
        phases = [
            Phase(leg["part"], Settings.from_stored(leg["settings"])) for leg in notes["legs"]
        ]
    else:
        stored = (notes.get("learner") or notes["request"])["settings"]
        settings = Settings.from_stored(stored).with_open(NOTHING_NEW)
        phases = [Phase(name, settings) for name in PHASES]
        arrays = _arrays_of_format_1(arrays, settings, machines)

    # A sweep that enlarged itself by format 2's rules keeps its workspace, and fits again.
    enlarged = any(leg["why"] for leg in notes.get("legs", ()))
    trainer.start_over(
        [Phase(name, phases[-1].settings) for name in PHASES] if enlarged else phases
    )
    if enlarged:
        fitting = next(i for i, stage in enumerate(trainer.stages) if stage.phase > 0)
        notes = notes | {"position": fitting, "reports": {}}
    spent: collections.Counter[str] = collections.Counter()
    for stage in trainer.stages[: notes["position"]]:
        spent += {stage.activity: stage.machine_steps}  # type: ignore[arg-type]
    plan, fresh = trainer.snapshot()  # which has whatever the earlier format lacks
    return trainer.restore(plan | notes | {"machine_steps": spent}, fresh | arrays)


def _arrays_of_format_1(arrays: Arrays, settings: Settings, machines: Sequence[Any]) -> Arrays:
    arrays = dict(arrays)

    def by_task(values: Any, name: str) -> np.ndarray:
        return np.expand_dims(np.array(values), tuple(range(1, arrays[name].ndim - 1)))

    units = [natural_units(each) for each in machines]
    for name in arrays.keys() & {f"run/{name}" for name in IN_PHYSICAL_UNITS}:
        arrays[name] = (arrays[name] / by_task(units, name)).astype(np.float32)
    if settings.agent.observation != "state":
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
    return arrays


def agent_arrays(arrays: Arrays, tasks: int, contacts: int) -> Arrays:
    """Add what a surrogate has gained since format 1, with a value that changes nothing."""
    return {"agent/memory/filter/audible": np.ones((tasks, contacts), np.float32)} | arrays


def state_ratio(machine: Machine) -> np.ndarray:
    """Return the factors that take a state in the user's units to the machine's own."""
    return machine.in_own_units(whole_state=True).state_units / machine.state_units


def in_own_state(observer: Observer, ratio: np.ndarray) -> Observer:
    """Convert an observer of the state in the user's units, as format 1 has it."""
    centre, matrix = observer.centre * ratio, observer.matrix / ratio[:, None]
    return observer._replace(centre=centre.astype(np.float32), matrix=matrix.astype(np.float32))
