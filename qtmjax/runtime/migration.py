"""Reading the results, agents, checkpoints and learners of formats 1 to 3.

An old checkpoint or learner keeps its measurements and the runs that wait. It fits and trains again.
"""

import functools
import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from qtmjax.agent.observer import Observer
from qtmjax.files.arrays import Arrays, DamagedFileError
from qtmjax.identification import sizing
from qtmjax.identification.identification import Identification
from qtmjax.identification.measurement import Runs
from qtmjax.identification.network import Network
from qtmjax.machines.base import Machine
from qtmjax.problem import MEANS, SCALES, Problem, action_space, natural_units
from qtmjax.settings.tables import Settings, entries
from qtmjax.steps.actions import Actions, Candidate
from qtmjax.steps.steps import Steps
from qtmjax.support import pytrees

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
}
CHOICES = {"filter": "latent", "lookahead": "model-based"}
RETIRED = (
    "training.restarts", "agent.relabel", "agent.lean", "surrogate.parallel", "surrogate.refit",
    "refinement.newcomers", "refinement.immigrants",
)  # fmt: skip


def renamed(notes: dict[str, Any]) -> dict[str, Any]:
    """Return the notes of any stored file with today's names. Every reader calls this first."""

    def part(name: str, value: Any) -> Any:
        match name, value:
            case "settings" | "asked" | "unsized", {"training": dict()}:
                return _tables(value)
            case "given", list():
                return [_setting(entry) for entry in value if _setting(entry) not in RETIRED]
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
        if _setting(entry) not in RETIRED:
            table, name = _setting(entry).split(".")
            today = CHOICES.get(value, value) if isinstance(value, str) else value
            tables.setdefault(table, {})[name] = today
    return tables


def agent(arrays: Arrays, problem: Problem) -> tuple[Observer, Any]:
    """Return the observers and the policies of an agent file. Its network is a lookup of steps."""
    try:
        memory, policy = _nested(arrays, "agent/memory"), _nested(arrays, "agent/policy")
        centre, matrix, units, scales = map(memory.__getitem__, Observer._fields[1:])
    except KeyError as missing:
        raise DamagedFileError(f"the stored arrays lack {missing}") from None
    steps, (tasks, outputs) = None, units.shape
    if fit := memory.get("filter"):
        heard = fit.get("audible", np.ones((tasks, problem.contacts), np.float32))
        network, unbounded = (
            Network(fit["params"], heard, centre.shape[1], outputs),
            np.full(tasks, np.inf),
        )
        steps = Steps(
            network, centre, fit["spread"], action_space(problem), outputs, largest=unbounded
        )
    return Observer(steps, centre, matrix, units, scales), policy


def _nested(arrays: Arrays, name: str) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for path in (path for path in arrays if path.startswith(f"{name}/")):
        *branches, leaf = path.removeprefix(f"{name}/").split("/")
        functools.reduce(lambda node, key: node.setdefault(key, {}), branches, tree)[leaf] = arrays[
            path
        ]
    return tree


def take_measurements(notes: dict[str, Any], arrays: Arrays, inquiries: Sequence[Any]) -> None:
    """Give each machine and seed of a sweep the runs that an old checkpoint holds of it."""
    sizes, each = (
        _phases(notes)[-1][1].measuring,
        len(arrays["run/tape/objectives"]) // len(inquiries),
    )
    for task, inquiry in enumerate(inquiries):
        known: Identification = inquiry.identification
        runs = _runs(notes, arrays, task * each, inquiry.problem, known)
        kept = {
            f"measuring.{n}": getattr(sizes, n) for n in ("hold", "run_length", "longest_period")
        }
        if known.outputs > known.objectives:  # they do not tell every heat flux
            kept["measuring.exploration_runs"] = (
                known.settings.measuring.exploration_runs + runs.count
            )
        known.settings = known.settings.with_open(
            kept | {"surrogate.window": _phases(notes)[-1][1].surrogate.window}
        )
        known.tell(runs)


def learner(
    notes: dict[str, Any],
    arrays: Arrays,
    fresh: dict[str, Any],
    problem: Problem,
    known: Identification,
) -> dict[str, Any]:
    """Return the state of an old learner, from the `fresh` one that has its arguments.

    Unless its cycles are final, all that it has read and all that waits counts as exploration. Its
    rounds of refinement follow, and there is at least one.
    """
    phases, reports, weights = _phases(notes), notes["reports"], len(notes["learner"]["c"])
    settings = phases[-1][1]
    size = weights * sizing.runs_in_a_row(settings, weights)  # of a batch
    explored = -(-settings.measuring.exploration_runs // size)
    checks, periods, rounds = (
        len(reports.get(n, ())) for n in ("check_filter", "choose_periods", "choose_challengers")
    )
    rounds_left = sum(s.refinement.rounds for name, s in phases if name == "refining") - rounds
    periods_left = sum(name == "training" for name, _ in phases) - periods
    is_final = rounds_left <= 0 and periods_left <= 0
    frame, steps = (
        (notes.get("rest", 0), notes.get("lead", 0)),
        settings.measuring.run_length * known.hold,
    )
    if "earlier_runs" in notes:
        batch = {"earlier": notes["earlier_runs"], **_nested(arrays, "batch")}
    else:
        earlier = size * (min(notes["position"] // 3, explored) + checks + periods + rounds)
        batch = _batch_of_format_1(notes, arrays, problem, known.hold, earlier)

    known.tell(_runs(notes, arrays, 0, problem, known))
    waiting = len(batch["told"])
    if not is_final:
        # What is left of its exploration, of its check, and of its agent's periods, is explored.
        batches = (
            max(explored * size - known.explored.count, 0) // size + (not checks) + periods_left
        )
        is_a_round = not batches and bool(waiting)
        waiting, rounds_left = max(waiting, batches * size), max(rounds_left - is_a_round, 1)
    runs = known.explored.count + waiting * (not is_final)
    wanted = {
        "measuring.exploration_runs": runs,
        "refinement.rounds": settings.refinement.rounds or 1,
    }

    units = natural_units(problem) if _is_physical(notes) else 1
    cycles, outputs = (
        Candidate(**_nested(arrays, "run/refined_cycles")),
        arrays.get("run/refined_objectives"),
    )
    best = [pytrees.pick(cycles, (0, i)).trimmed() for i in range(weights)] if periods else []
    outputs = np.full((weights, MEANS), np.nan) if outputs is None else outputs[0] / units
    scales = arrays["run/memory/scales"][0] / units * natural_units(problem)
    scales = {
        n: float(v) for n, v in zip(SCALES, scales, strict=False) if getattr(problem, n) is None
    }
    return fresh | {
        "given": notes.get("given", sorted(entries(settings.as_stored()))),
        "max_steps": notes.get("max_steps"),
        "scales": scales if "calibrate" in reports else None,
        "purpose": "scoring" if is_final and (waiting or not notes.get("scoring_runs")) else "exploring",
        "scoring_runs": notes.get("scoring_runs", 0),
        "steps_before": notes.get("earlier_steps", batch["earlier"] * (steps + frame[0] + 2 * frame[1])),
        "identification": fresh["identification"] | {"settings": settings.with_open(wanted), "explored": known.explored},
        "refinement": fresh["refinement"] | {
            "rounds": 0 if is_final else rounds_left,
            "best": best,
            "outputs": _widened(outputs, known)[: len(best)],
        },
        "batch": batch,
        "frame": frame,
        "findings": notes.get("findings", ()),
        "wiring": notes.get("wiring") and json.dumps(notes["wiring"]),
    }  # fmt: skip


def _phases(notes: dict[str, Any]) -> list[tuple[str, Settings]]:
    if "phases" in notes:
        listed = [phase[:2] for phase in notes["phases"]]
    elif "legs" in notes:
        listed = [(leg["part"], leg["settings"]) for leg in notes["legs"]]
    else:
        tables = (notes.get("learner") or notes["request"])["settings"]
        listed = [("training", tables), ("refining", tables)]
    return [(name, Settings.from_stored(tables)) for name, tables in listed]


def _is_physical(notes: dict[str, Any]) -> bool:
    """Whether it has format 1, whose objectives are in the user's units."""
    return not notes.keys() & {"phases", "legs"}


def _runs(
    notes: dict[str, Any], arrays: Arrays, task: int, problem: Problem, known: Identification
) -> Runs:
    """Return each run that has readings once: those of the dataset, and the latest."""
    parts = [pytrees.pick(_nested(arrays, f"run/{name}"), task) for name in ("tape", "latest")]
    units = natural_units(problem) if _is_physical(notes) else 1
    tape, latest = (
        Runs(Actions(**p["actions"]), _widened(p["objectives"] / units, known)) for p in parts
    )
    runs = tape.joined(latest)
    readings = np.nan_to_num(runs.outputs).swapaxes(0, 1).reshape(runs.count, -1)
    firsts = np.sort(np.unique(readings, return_index=True, axis=0)[1])
    # Proposing the next batch replaces the latest actions and leaves their readings, and a sweep
    # may stop at any stage. So those count only in a learner between two batches.
    between = "learner" in notes and not arrays.get("batch/told", arrays.get("readings")).size
    stale = (firsts >= tape.count) & (not between)
    return pytrees.pick(
        runs, np.s_[:, firsts[np.isfinite(runs.outputs).any((0, 2))[firsts] & ~stale]]
    )


def _widened(objectives: np.ndarray, known: Identification) -> np.ndarray:
    """With more than two baths, the outputs now go on with heat fluxes that were not stored."""
    gaps = [(0, 0)] * (objectives.ndim - 1) + [(0, known.outputs - known.objectives)]
    return np.pad(objectives[..., : known.objectives].astype(float), gaps, constant_values=np.nan)


def _batch_of_format_1(
    notes: dict[str, Any], arrays: Arrays, problem: Problem, hold: int, earlier: int
) -> dict[str, Any]:
    """It stored the objectives of each step, and a count of the steps."""
    readings = arrays["readings"]
    runs = slice(len(readings) if readings.size else 0)
    x, bath = (
        arrays[f"run/latest/actions/{n}"][0, :, runs].swapaxes(0, 1).repeat(hold, 1)
        for n in ("x", "bath")
    )
    heat_flux = readings.reshape(*bath.shape, MEANS) @ np.linalg.inv(
        problem.objectives(np.eye(MEANS))
    )
    told = (notes["told"] - bath.shape[1] * np.arange(len(bath))).clip(0, bath.shape[1])
    heat_flux[np.arange(bath.shape[1]) >= told[:, None]] = np.nan
    return {
        "earlier": earlier,
        "u": problem.control(x.astype(float)),
        "bath": bath,
        "heat_flux": heat_flux,
        "told": told,
    }


def state_ratio(machine: Machine) -> np.ndarray:
    """Return the factors that take a state in the user's units to the machine's own."""
    return machine.in_own_units(whole_state=True).state_units / machine.state_units


def in_own_state(observer: Observer, ratio: np.ndarray) -> Observer:
    """Convert an observer of the state in the user's units, as format 1 has it."""
    centre, matrix = observer.centre * ratio, observer.matrix / ratio[:, None]
    return observer._replace(centre=centre.astype(np.float32), matrix=matrix.astype(np.float32))
