"""Reading the results, agents, checkpoints and learners of formats 1 to 3.

An old checkpoint or learner keeps its measurements and the runs that wait, and learns anew.
"""

import collections
import functools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from qtmjax.agent.networks import Policy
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
CHOICES = {"filter": "latent", "lookahead": "model-based", "soap-matmul": "soap"}
# It was a small count for each of several rounds, and is now the most for a whole search.
RESET = {"refinement.generations": Settings().refinement.generations}


def renamed(notes: dict[str, Any]) -> dict[str, Any]:
    """Return the notes of any stored file with today's names. Every reader calls this first."""

    def part(name: str, value: Any) -> Any:
        match name, value:
            case "settings" | "asked" | "unsized", {"training": dict()}:
                return _tables(value)
            case "given", list():
                return list(map(_setting, value))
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
        table, name = _setting(entry).split(".")
        today = CHOICES.get(value, value) if isinstance(value, str) else value
        tables.setdefault(table, {})[name] = today
    return tables


def still_settings(tables: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Leave out those that are gone, and those of a state agent that only the paper's has now."""
    today = Settings().as_stored()
    kept = {t: {n: v for n, v in tables[t].items() if n in today[t]} for t in tables}
    if kept["agent"]["observation"] != "history":
        kept["agent"]["bath_minimum"] = 0
    return kept


def settings_of(tables: dict[str, Any]) -> Settings:
    return Settings.from_stored(still_settings(tables))


def agent(arrays: Arrays, tables: dict[str, Any], problem: Problem) -> tuple[Policy, Observer, Any]:
    """Return the parts of an agent file. The network that it fitted is a lookup of steps."""
    try:
        memory, policy = _nested(arrays, "agent/memory"), _nested(arrays, "agent/policy")
        centre, matrix, units, scales = map(memory.__getitem__, Observer._fields[1:5])
    except KeyError as missing:
        raise DamagedFileError(f"the stored arrays lack {missing}") from None
    steps, (tasks, outputs) = None, units.shape
    if fit := memory.get("filter"):
        heard = fit.get("audible", np.ones((tasks, problem.contacts), np.float32))
        lookup = Network(fit["params"], heard, centre.shape[1], outputs)
        space, unbounded = action_space(problem), np.full(tasks, np.inf)
        steps = Steps(lookup, centre, fit["spread"], space, outputs, largest=unbounded)
    observer, s = Observer(steps, centre, matrix, units, scales), tables["agent"]
    if s["observation"] == "state":
        size = centre.shape[1]
        observer = observer._replace(reading=np.tile(np.eye(size + 1, size), (tasks, 1, 1)))
    channels = tuple(s["channels"]) if s["observation"] == "history" else ()
    history = 0 if s["critic"] == "model-based" else 2 ** len(channels)
    layers, activation = tuple(s["policy_layers"]), s["policy_activation"]
    network = Policy(action_space(problem), layers, history, channels, s["shared"], activation)
    return network, observer, policy


def _nested(arrays: Arrays, name: str) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for path in (path for path in arrays if path.startswith(f"{name}/")):
        *branches, leaf = path.removeprefix(f"{name}/").split("/")
        node = functools.reduce(lambda node, key: node.setdefault(key, {}), branches, tree)
        node[leaf] = arrays[path]
    return tree


def take_measurements(
    notes: dict[str, Any], arrays: Arrays, inquiries: Sequence[tuple[Problem, Identification]]
) -> None:
    """Give each machine and seed of a sweep the runs that an old checkpoint holds of it."""
    settings = _phases(notes)[-1][1]
    if settings.agent.observation != "latent":  # nothing was identified
        return
    agents = len(arrays["run/tape/objectives"]) // len(inquiries)
    sizes = "measuring.hold", "measuring.run_length", "measuring.longest_period"
    for index, (problem, known) in enumerate(inquiries):
        runs = _runs(notes, arrays, index * agents, problem, known)
        kept = {name: settings[name] for name in sizes} | RESET
        if known.outputs > known.objectives:  # they do not tell every heat flux
            more = known.settings.measuring.exploration_runs
            kept["measuring.exploration_runs"] = runs.count + more
        known.settings = known.settings.with_open(kept)
        known.tell(runs)


def learner_notes(notes: dict[str, Any]) -> dict[str, Any]:
    """Return the notes of an old learner, with arguments that a new one takes."""
    notes = renamed(notes)
    notes["learner"]["settings"] = still_settings(notes["learner"]["settings"])
    refinement = notes["learner"]["settings"]["refinement"]
    refinement["rounds"] = max(refinement["rounds"], 1)
    return notes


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
    plan = _Plan.of(notes)
    settings, frame = plan.settings, (notes.get("rest", 0), notes.get("lead", 0))
    if "earlier_runs" in notes:
        batch = {"earlier": notes["earlier_runs"], **_nested(arrays, "batch")}
    else:
        batch = _batch_of_format_1(notes, arrays, problem, known.hold, plan.runs_of_format_1(notes))
    known.tell(_runs(notes, arrays, 0, problem, known))

    waiting, scoring_runs = len(batch["told"]), notes.get("scoring_runs", 0)
    run_steps = settings.measuring.run_length * known.hold + frame[0] + 2 * frame[1]
    scored = notes.get("scored_before", notes.get("earlier_scoring_steps", 0) // run_steps)
    exploring, rounds = plan.to_come(batch["earlier"] - scored, waiting)
    wanted = {
        "measuring.exploration_runs": known.explored.count + exploring,
        "refinement.rounds": settings.refinement.rounds or 1,
    }
    identification = {"settings": settings.with_open(wanted | RESET), "explored": known.explored}
    best = _best_cycles(notes, arrays, problem, known) if plan.done["choose_periods"] else {}
    return fresh | {
        "given": notes.get("given", sorted(entries(settings.as_stored()))),
        "max_steps": notes.get("max_steps"),
        "scales": _measured_scales(notes, arrays, problem) if plan.done["calibrate"] else None,
        "purpose": "scoring" if not rounds and (waiting or not scoring_runs) else "exploring",
        "scoring_runs": scoring_runs,
        "steps_before": notes.get("earlier_steps", batch["earlier"] * run_steps),
        "identification": fresh["identification"] | identification,
        "refinement": fresh["refinement"] | {"rounds": rounds} | best,
        "batch": batch,
        "frame": frame,
        "findings": notes.get("findings", ()),
        "wiring": notes.get("wiring") and json.dumps(notes["wiring"]),
    }


class _Plan(NamedTuple):
    """An old learner's batches: to explore, to check the fit, of the agent, and to refine."""

    phases: list[tuple[str, Settings]]
    done: collections.Counter[str]  # how often each stage has reported
    size: int  # the runs in a batch

    @classmethod
    def of(cls, notes: dict[str, Any]) -> Self:
        phases, weights = _phases(notes), len(notes["learner"]["c"])
        done = collections.Counter({stage: len(each) for stage, each in notes["reports"].items()})
        return cls(phases, done, weights * sizing.runs_in_a_row(phases[-1][1], weights))

    @property
    def settings(self) -> Settings:
        return self.phases[-1][1]

    @property
    def exploring_batches(self) -> int:
        return -(-self.settings.measuring.exploration_runs // self.size)

    def runs_of_format_1(self, notes: dict[str, Any]) -> int:
        """Count those before the batch under way. Each batch of the exploration took 3 stages."""
        later = sum(self.done[n] for n in ("check_filter", "choose_periods", "choose_challengers"))
        return self.size * (min(notes["position"] // 3, self.exploring_batches) + later)

    def to_come(self, told: int, waiting: int) -> tuple[int, int]:
        """Return the runs that are left to explore, with those that wait, and then the rounds.

        `told` are the runs before those, without any that were for scores.
        """
        names = collections.Counter(name for name, _ in self.phases)
        rounds = sum(s.refinement.rounds for name, s in self.phases if name == "refining")
        rounds -= (refined := self.done["choose_challengers"])
        if rounds <= 0 and self.done["choose_periods"] >= names["training"]:
            return 0, 0
        checks = names["exploring"] or 1  # format 1 lists no such phase
        batches = self.exploring_batches + checks + names["training"] + refined
        runs = batches * self.size - told
        if waiting and runs <= 0:  # they were those of a round
            rounds -= 1
        return max(waiting, runs, 0), max(rounds, 1)


def _best_cycles(
    notes: dict[str, Any], arrays: Arrays, problem: Problem, known: Identification
) -> dict[str, Any]:
    cycles = Candidate(**_nested(arrays, "run/refined_cycles"))
    best = [pytrees.pick(cycles, (0, i)).trimmed() for i in range(cycles.period.shape[1])]
    outputs = arrays.get("run/refined_objectives", np.full((1, len(best), MEANS), np.nan))
    return {"best": best, "outputs": _widened(outputs[0] / _units(notes, problem), known)}


def _measured_scales(notes: dict[str, Any], arrays: Arrays, problem: Problem) -> dict[str, float]:
    scales = arrays["run/memory/scales"][0] / _units(notes, problem) * natural_units(problem)
    named = zip(SCALES, scales.tolist(), strict=False)
    return {name: value for name, value in named if getattr(problem, name) is None}


def _phases(notes: dict[str, Any]) -> list[tuple[str, Settings]]:
    if "phases" in notes:
        listed = [phase[:2] for phase in notes["phases"]]
    elif "legs" in notes:
        listed = [(leg["part"], leg["settings"]) for leg in notes["legs"]]
    else:
        tables = (notes.get("learner") or notes["request"])["settings"]
        listed = [("training", tables), ("refining", tables)]
    return [(name, settings_of(tables)) for name, tables in listed]


def _units(notes: dict[str, Any], problem: Problem) -> np.ndarray | int:
    """Return the natural units as the file counts them. Format 1 counts in the user's."""
    return 1 if notes.keys() & {"phases", "legs"} else natural_units(problem)


def _runs(
    notes: dict[str, Any], arrays: Arrays, task: int, problem: Problem, known: Identification
) -> Runs:
    """Return each run that has readings once: those of the dataset, and the latest."""

    def part(name: str) -> Runs:
        own = pytrees.pick(_nested(arrays, f"run/{name}"), task)
        outputs = _widened(own["objectives"] / _units(notes, problem), known)
        return Runs(Actions(**own["actions"]), outputs)

    runs = part("tape")
    # Proposing the next batch replaces the latest actions and leaves their readings, and a sweep
    # may stop at any stage. So those count only in a learner between two batches.
    under_way = "batch/told" if "earlier_runs" in notes else "readings"
    if "learner" in notes and not arrays[under_way].size:
        runs = runs.joined(part("latest"))
    readings = np.nan_to_num(runs.outputs).swapaxes(0, 1).reshape(runs.count, -1)
    firsts = np.sort(np.unique(readings, return_index=True, axis=0)[1])
    has_readings = np.isfinite(runs.outputs).any((0, 2))
    return pytrees.pick(runs, np.s_[:, firsts[has_readings[firsts]]])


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
    actions = Actions(**_nested(arrays, "run/latest/actions"))
    x, bath = (part[0, :, runs].swapaxes(0, 1).repeat(hold, 1) for part in actions)
    to_heat = np.linalg.inv(problem.objectives(np.eye(MEANS)))
    heat_flux = readings.reshape(*bath.shape, MEANS) @ to_heat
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
